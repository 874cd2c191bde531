"""Reads a signal at other instants than its samples', by windowed sinc interpolation."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.host import sent
from torchsep.functional.support.tables import table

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
        result = torch.addcmul(result, padded[:, tap:].gather(-1, earliest), weights.take(phases))
    return result


@table
def _kernel(dtype: torch.dtype, device: torch.device) -> Tensor:
    """(tap, phase)."""
    taps, phases = (torch.arange(count, dtype=dtype, device=device) for count in (2 * HALF_WIDTH, PHASES))
    distances = taps.unsqueeze(-1) + 1 - HALF_WIDTH - phases / PHASES
    return torch.sinc(distances) * (distances * (math.pi / 2 / HALF_WIDTH)).cos().square()
