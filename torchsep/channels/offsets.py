"""How far channels are out of step, and how they are put back."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.host import sent
from torchsep.functional.support.tables import table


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


HALF_WIDTH = 24
PHASES = 2**13  # instants between two samples; rounding to them stays 80 dB down


def retime(samples: Tensor, first: np.ndarray, drift: np.ndarray, length: int) -> Tensor:
    """`length` values of each row of (row, time), at its own `first` + (1 + `drift`) n. Beyond its ends it is zero."""
    steps = torch.arange(length, dtype=torch.float64, device=samples.device)
    positions = (sent(first[:, None], steps) + sent(1 + drift[:, None], steps) * steps).mul_(PHASES).round_().long()
    padded = pad(samples, (2 * HALF_WIDTH, 2 * HALF_WIDTH))
    earliest = (positions // PHASES + HALF_WIDTH + 1).clamp_(0, samples.shape[-1] + 2 * HALF_WIDTH)
    if not drift.any() and not (first % 1).any():
        return padded[:, HALF_WIDTH - 1 :].gather(-1, earliest)
    result, phases = samples.new_zeros(len(samples), length), positions % PHASES
    for tap, weights in enumerate(_kernel(like=samples)):
        result = result + padded[:, tap:].gather(-1, earliest) * weights.take(phases)
    return result


@table
def _kernel(dtype: torch.dtype, device: torch.device) -> Tensor:
    """(tap, phase)."""
    taps, phases = (torch.arange(count, dtype=dtype, device=device) for count in (2 * HALF_WIDTH, PHASES))
    distances = taps.unsqueeze(-1) + 1 - HALF_WIDTH - phases / PHASES
    return torch.sinc(distances) * (distances * (math.pi / 2 / HALF_WIDTH)).cos().square()
