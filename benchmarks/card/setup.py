"""What the parts share: the settings, the clips, and the clock."""

import statistics
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep import MicArray
from torchsep.evaluation.synthetic import synthetic_scene

RATE, RING, RING_NAME = 16000, MicArray.circular(8, 0.05), "circular:8:0.05"
AZIMUTHS_DEG = (60, 200), (20, 140, 260), (100, 330), (290,)  # of each clip's talkers


class Setup(NamedTuple):
    device: str
    batches: list[int]
    seconds: float
    repeats: int
    files: int
    minutes: float
    meeting: Path | None
    match: str
    scenes: Path | None

    def timed(self, call: Callable[[], object]) -> float:
        """The median of the seconds until the device has finished. One more call comes first, and warms up."""
        seconds = []
        for _ in range(1 + self.repeats):
            start = time.perf_counter()
            call()
            self.wait()
            seconds.append(time.perf_counter() - start)
        return statistics.median(seconds[1:])

    def wait(self) -> None:
        if self.device == "cuda":
            torch.cuda.synchronize()


def clip(index: int, seconds: float) -> Tensor:
    """(channel, time): one to three synthetic voices in a room."""
    return torch.tensor(_mixture(index % len(AZIMUTHS_DEG), seconds))


def clips(count: int, seconds: float, device: str) -> Tensor:
    return torch.stack([clip(index, seconds).to(device) for index in range(count)])


@cache
def _mixture(index: int, seconds: float) -> np.ndarray:
    directions = [(azimuth, 0) for azimuth in AZIMUTHS_DEG[index]]
    return synthetic_scene(RING, directions, seconds, t60_s=0.4, seed=index).mixture
