"""The options that several commands share, and their parsing."""

import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from torchsep.errors import InputError
from torchsep.limits import MAX_SAMPLE_RATE, MIN_SAMPLE_RATE


class Preset(StrEnum):
    quality = "quality"
    fast = "fast"
    paper = "paper"


class AudioFormat(StrEnum):
    float = "float"
    pcm16 = "pcm16"
    flac = "flac"


InputPaths = Annotated[
    list[Path], typer.Argument(metavar="INPUT...", help="Audio files, folders, or Kaldi's or Lhotse's lists.")
]
Output = Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")]
_ARRAY_HELP = "An array file, a name from `torchsep arrays`, circular:8:0.05 or linear:4:0.05."
Array = Annotated[str, typer.Option("--array", help=_ARRAY_HELP)]
OptionalArray = Annotated[
    str | None, typer.Option("--array", help=f"{_ARRAY_HELP} Without it there are no directions.")
]
AllowWide = Annotated[bool, typer.Option("--allow-wide", help="Accept an array over 2 m across.")]
Sources = Annotated[int | None, typer.Option("--sources", help="The number of talkers; counted if left out.")]
PresetOption = Annotated[
    Preset,
    typer.Option("--preset", help="quality is best, fast takes half the time, and paper is the published system."),
]
Channels = Annotated[
    str | None, typer.Option("--channels", help="The channels to use, in order and from 0: 1,2,3,4 or 1-4.")
]
SampleRate = Annotated[
    int | None, typer.Option("--sample-rate", min=MIN_SAMPLE_RATE, max=MAX_SAMPLE_RATE, help="Resample to this first.")
]
AudioFormatOption = Annotated[
    AudioFormat, typer.Option("--audio-format", help="32-bit float WAV, 16-bit WAV, or 16-bit FLAC.")
]
Linear = Annotated[bool, typer.Option("--linear", help="Use the output before any mask or post-filter.")]
Track = Annotated[bool, typer.Option("--track", help="Follow talkers who move.")]
Report = Annotated[bool, typer.Option("--report", help="Also write report.html, to look at and listen to.")]
Device = Annotated[str, typer.Option("--device", help="auto, cpu, cuda or cuda:N.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing outputs.")]


def parse_channels(text: str | None) -> tuple[int, ...] | None:
    if text is None:
        return None
    channels: list[int] = []
    for piece in text.split(","):
        if not (match := re.fullmatch(r"\s*([0-9]{1,4})(?:-([0-9]{1,4}))?\s*", piece)):
            raise InputError(f"cannot read --channels {text}: write 1,2,3,4 or 1-4")
        first, last = int(match[1]), int(match[2] or match[1])
        channels += range(first, last + 1) if first <= last else range(first, last - 1, -1)
    if len(set(channels)) < len(channels):
        raise InputError(f"--channels {text} names a channel twice")
    return tuple(channels)


def parse_angles(option: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(piece) for piece in text.split(",")]
    except ValueError:
        raise InputError(f"cannot read {option} {text}: write degrees, such as 45 or 45,135") from None


def parse_shard(text: str | None) -> tuple[int, int]:
    """Shard N is shard 0, so job arrays may count from either 0 or 1."""
    match = re.fullmatch(r"([0-9]+)/([0-9]+)", text or "0/1")
    if not match or not 0 <= int(match[1]) <= int(match[2]) > 0:
        raise InputError(f"cannot use --shard {text}: write I/N, with I from 0 to N-1 or from 1 to N")
    return int(match[1]) % int(match[2]), int(match[2])
