"""How the whole command's time and memory grow with a meeting's length, channels, rate and people."""

import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import torch

from benchmarks.measuring import run_command, show
from benchmarks.meetings import Kind, draw
from benchmarks.settings import RATE, Settings
from torchsep.io.audio.resampling import resample

DRAWN_MINUTES = 3  # at most, as the speech may run out; a longer meeting repeats them
CONVERTERS_NOISE = 1e-4


class Size(NamedTuple):
    minutes: int = DRAWN_MINUTES
    channels: int = 4
    rate: int = RATE
    people: int = 3


SIZES = (
    *(Size(), Size(minutes=30), Size(channels=2), Size(channels=8), Size(rate=48000), Size(people=12)),
    *(Size(60, 8, rate, 12) for rate in (RATE, 48000)),
)


def run(settings: Settings, sizes: tuple[Size, ...] = SIZES) -> None:
    @cache
    def mixture(people: int) -> np.ndarray:
        return draw("long", Kind("circular:8:0.1", people, seconds=60 * DRAWN_MINUTES), settings).mixture

    rows = []
    for size in sizes:
        with tempfile.TemporaryDirectory() as folder:
            audio, channels = Path(folder, "long.wav"), mixture(size.people)[:: 8 // size.channels]
            write_repeated(audio, channels, 60 * size.minutes, size.rate)
            r = run_command("separate", audio, "--device", settings.device, "-o", folder)
            tracks = len(list(Path(folder, "long").glob("source_*.wav")))
        rows.append([*size, tracks, r.seconds, 60 * size.minutes / r.seconds, r.peak_mb])
    show("Long files, the whole process", [*Size._fields, "tracks", "seconds", "times real time", "peak MB"], rows)


def write_repeated(audio: Path, mixture: np.ndarray, seconds: float, rate: int) -> None:
    """With a faint noise, so that no band is empty at a higher rate."""
    samples = resample(torch.from_numpy(mixture), RATE, rate).numpy().T
    samples = samples + CONVERTERS_NOISE * np.random.default_rng(0).standard_normal(samples.shape, np.float32)
    with soundfile.SoundFile(audio, "w", rate, len(mixture), format="RF64") as file:
        for done in range(0, total := round(seconds * rate), len(samples)):
            file.write(samples[: total - done])
