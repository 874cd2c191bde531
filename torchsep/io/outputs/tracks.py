"""Reads stretches of a finished result's audio, whether it is stored as tracks or as clips."""

from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from torchsep.errors import InputError
from torchsep.io.outputs.results import clip_samples

Placed = list[tuple[str, range]]
"""Files, and the samples of the recording that each holds."""


def files_of(result: dict[str, Any], index: int) -> Placed:
    source = result["sources"][index]
    if "file" in source:
        return [(source["file"], range(result["num_samples"]))]
    own = (clip for clip in result["clips"] if clip["speaker"] == source["speaker"])
    return [(clip["file"], clip_samples(clip, result["sample_rate"])) for clip in own]


def read_span(folder: Path, files: Placed, span: range) -> np.ndarray:
    """Zeros where no file holds it."""
    samples = np.zeros(len(span), np.float32)
    for name, held in files:
        if (first := max(span.start, held.start)) < (end := min(span.stop, held.stop)):
            with (folder / name).open("rb") as file:
                try:
                    part = soundfile.read(file, end - first, first - held.start, dtype="float32", always_2d=True)[0]
                except soundfile.SoundFileError:
                    raise InputError(f"{folder / name} is damaged; pass --overwrite to make it again") from None
            samples[first - span.start :][: len(part)] = part[:, 0]
    return samples
