"""The tracks that a system wrote for a recording: where they lie, and what they hold."""

import json
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsep.errors import InputError, InputWarning
from torchsep.io.audio.recording import read_audio
from torchsep.io.audio.resampling import resample
from torchsep.io.lists.folders import AUDIO_SUFFIXES, audio_files, natural_order
from torchsep.io.lists.turns import Turn, read_turns
from torchsep.io.outputs.results import RESULT, RTTM
from torchsep.text import decode


class Outputs(NamedTuple):
    tracks: np.ndarray  # (track, time)
    azimuth_deg: list[float | None]
    turns: list[Turn] | None  # who speaks when, if the system says so


class OutputFolder:
    """Holds a folder for each scene or recording."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def find(self, name: str, audio: Sequence[Path]) -> Path:
        """`separate` puts a result one folder below its `-o`, and notes its input in it."""
        named, own = self.root / name, self._by_input.get(tuple(path.resolve() for path in audio), [])
        below = [folder for folder, _, files in audio_files(named) if files] if named.is_dir() else []
        ours = [folder for folder in own if folder.is_relative_to(named)]
        for found in ([named] * (named in below), ours, [f for f in below if f.name == audio[0].stem], own, below):
            if len(found) == 1:
                return found[0]
        if rivals := own or below:
            raise InputError(f"both {rivals[0]} and {rivals[1]} hold tracks; give --outputs a folder with one of them")
        if not named.is_dir():
            raise InputError(f"no outputs in {named}: expected a folder for each scene, named like it")
        return named

    def files(self) -> Iterator[Path]:
        """All that may be read."""
        for path in self.root.rglob("*"):
            if path.name == RESULT or path.suffix.lower() in (*AUDIO_SUFFIXES, ".rttm"):
                yield path

    @cached_property
    def _by_input(self) -> dict[tuple[Path, ...], list[Path]]:
        folders: dict[tuple[Path, ...], list[Path]] = {}
        for path in sorted(self.root.rglob(RESULT)):
            with suppress(OSError, ValueError, KeyError, TypeError):  # another system's need not name its input
                inputs = tuple(Path(source).resolve() for source in json.loads(decode(path.read_bytes()))["input"])
                folders.setdefault(inputs, []).append(path.parent)
        return folders


def read_outputs(folder: Path, sample_rate: int, samples: int) -> Outputs:
    """Every channel of every audio file is a track; but clips are put back in their places on their speaker's."""
    paths = sorted((path for path in folder.iterdir() if path.suffix.lower() in AUDIO_SUFFIXES), key=natural_order)
    tracks: dict[Any, np.ndarray] = {}
    azimuths, places = _described(folder / RESULT)
    for path in paths:
        waveform, rate = read_audio(path)
        if not np.isfinite(waveform).all():
            raise InputError(f"{path} holds NaN or infinite samples")
        owner, start_s = places.get(path.name, (path.name, 0))
        for channel, row in enumerate(resample(torch.from_numpy(waveform), rate, sample_rate).numpy()):
            span = tracks.setdefault((owner, channel), np.zeros(samples, np.float32))[round(start_s * sample_rate) :]
            span[: len(row)] = row[: len(span)]
    if not tracks:
        warnings.warn(f"there is no audio in {folder}, so every talker counts as missing", InputWarning, 2)
    rttm = [folder / RTTM] if (folder / RTTM).is_file() else sorted(folder.glob("*.rttm"))
    turns = [turn for _, turn in read_turns(rttm[0])] if len(rttm) == 1 else None
    stacked = np.array(list(tracks.values()), np.float32).reshape(len(tracks), samples)
    return Outputs(stacked, [azimuths.get(owner) for owner, _ in tracks], turns)


def _described(path: Path) -> tuple[dict[str, float | None], dict[str, tuple[str, float]]]:
    """The azimuth of each file or speaker, and the speaker and start of each clip."""
    if not path.exists():
        return {}, {}
    try:
        result = json.loads(decode(path.read_bytes()))
        key, sources = "speaker" if "clips" in result else "file", [] if "file" in result else result["sources"]
        return (
            {s[key]: None if s.get("azimuth_deg") is None else float(s["azimuth_deg"]) for s in sources},
            {clip["file"]: (clip["speaker"], max(0, float(clip["start_s"]))) for clip in result.get("clips", ())},
        )
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f'{path} should hold {{"sources": [{{"file", "azimuth_deg"}}]}}: {error!r}') from None
