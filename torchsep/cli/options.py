"""The options that several commands share, and their parsing."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from torchsep.errors import InputError
from torchsep.limits import MAX_SAMPLE_RATE, MIN_SAMPLE_RATE

# The headings of a command's help.
RECORDING, TALKERS, WORDS, OUTPUT = "The recording", "Who gets a track", "The words", "Output"
SCENES, ROOM, COMPUTING, CORPUS = "The scenes", "The room", "Computing", "Corpora"


def option(heading: str, usage: str, help: str, min: float | None = None, max: float | None = None) -> Any:
    """`usage` is the flags, and then the word for the value unless this is a switch: "--output -o DIR"."""
    flags = [word for word in usage.split() if word.startswith("-")]
    value = "".join(usage.split()[len(flags) :])
    return typer.Option(*flags, metavar=value, help=help, min=min, max=max, rich_help_panel=heading)


class Preset(StrEnum):
    quality = "quality"
    fast = "fast"
    paper = "paper"


class AudioFormat(StrEnum):
    float = "float"
    pcm16 = "pcm16"
    pcm24 = "pcm24"
    flac = "flac"
    flac24 = "flac24"


InputPaths = Annotated[
    list[Path], typer.Argument(metavar="INPUT", help="Audio files, folders, or Kaldi's or Lhotse's lists.")
]
Output = Annotated[Path, option(OUTPUT, "--output -o DIR", "The folder to write to.")]
_ARRAY_HELP = "An array file, a name from `torchsep arrays`, circular:8:0.05 or linear:4:0.05."
Array = Annotated[str, option(RECORDING, "--array ARRAY", _ARRAY_HELP)]
OptionalArray = Annotated[
    str | None, option(RECORDING, "--array ARRAY", f"{_ARRAY_HELP} Without it there are no directions.")
]
AllowWide = Annotated[bool, option(RECORDING, "--allow-wide", "Accept an array over 2 m across.")]
Sources = Annotated[int | None, option(TALKERS, "--sources N", "The number of talkers; counted if left out.")]
PresetOption = Annotated[
    Preset,
    option(
        COMPUTING,
        f"--preset {'|'.join(Preset)}",
        "quality is best, fast takes half the time, and paper is the published system.",
    ),
]
Channels = Annotated[
    str | None, option(RECORDING, "--channels LIST", "The channels to use, in order and from 0: 1,2,3,4 or 1-4.")
]
SampleRate = Annotated[
    int | None,
    option(RECORDING, "--sample-rate HZ", "Resample to this first.", min=MIN_SAMPLE_RATE, max=MAX_SAMPLE_RATE),
]
AudioFormatOption = Annotated[
    AudioFormat,
    option(OUTPUT, "--audio-format FORMAT", "WAV: float, pcm16 or pcm24. FLAC: flac (16 bits) or flac24."),
]
Linear = Annotated[bool, option(OUTPUT, "--linear", "Use the output before any mask or post-filter.")]
Track = Annotated[bool, option(TALKERS, "--track", "Follow talkers who move.")]
Report = Annotated[bool, option(OUTPUT, "--report", "Also write report.html, to look at and listen to.")]
Language = Annotated[str | None, option(WORDS, "--language CODE", "Such as en or de; detected if left out.")]
Device = Annotated[str, option(COMPUTING, "--device DEVICE", "auto, cpu, cuda or cuda:N.")]
Overwrite = Annotated[bool, option(OUTPUT, "--overwrite", "Replace existing outputs.")]


@dataclass(frozen=True)
class RunOptions:
    """The options that say how a run goes, declared once."""

    channels: Channels = None
    device: Device = "auto"
    overwrite: Overwrite = False
    workers: Annotated[
        int | None,
        option(CORPUS, "--workers N", "Processes (by default one a GPU, or up to one a core), or Ray tasks.", min=1),
    ] = None
    shard: Annotated[str | None, option(CORPUS, "--shard I/N", "Take every Nth recording.")] = None
    ray: Annotated[str | None, option(CORPUS, "--ray ADDRESS", "Run on Ray; `local` starts one.")] = None
    batch_mb: Annotated[
        int | None, option(CORPUS, "--batch-mb MB", "Memory for a batch; 500, or by a GPU's free memory.", min=1)
    ] = None
    allow_commands: Annotated[bool, option(CORPUS, "--allow-commands", "Run the shell commands in a list.")] = False


def with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Shows typer the fields of each dataclass among the command's parameters, which then receives them."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: one.annotation for name, one in own.items() if is_dataclass(one.annotation)}

    @wraps(command)
    def expanded(**arguments: Any) -> None:
        for name, group in groups.items():
            arguments[name] = group(**{key: arguments.pop(key) for key in inspect.signature(group).parameters})
        command(**arguments)

    parameters = [parameter for name, parameter in own.items() if name not in groups]
    parameters += [field for group in groups.values() for field in inspect.signature(group).parameters.values()]
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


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
