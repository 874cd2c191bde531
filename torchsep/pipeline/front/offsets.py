"""How far channels are out of step, and how they are put back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.functional.channels.retiming import retime


class Offsets(NamedTuple):
    """Each channel lags `delay` + `drift` n samples behind the first one used. All fields are (..., channel)."""

    delay: np.ndarray
    drift: np.ndarray
    left_out: np.ndarray  # of the search and the beams

    @classmethod
    def none(cls, shape: Sequence[int]) -> "Offsets":
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(shape, bool))

    @property
    def moved(self) -> np.ndarray:
        return (self.delay != 0) | (self.drift != 0)

    def undoing(self, references: np.ndarray) -> "Offsets":
        """For tracks, to move each back to where its reference microphone (..., track) was."""
        delay, drift, left_out = (np.take_along_axis(field, references, -1) for field in self)
        return Offsets(-delay, -drift, left_out)


def align(waveform: Tensor, offsets: Offsets, span: range, start: int = 0) -> Tensor:
    """The samples `span` of recordings, of which `waveform` (..., channel, time) begins at the sample `start`.

    A channel has zeros where it was not yet or no longer recording.
    """
    aligned, moved = waveform[..., span.start - start : span.stop - start].clone(), offsets.moved
    if moved.any():
        rows, first = torch.as_tensor(moved), (1 + offsets.drift) * span.start + offsets.delay - start
        aligned[rows] = retime(waveform[rows], first[moved], offsets.drift[moved], len(span))
    return aligned
