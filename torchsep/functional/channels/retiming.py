"""Reads a signal at other instants than its samples', by windowed sinc interpolation."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

HALF_WIDTH = 24


def retime(samples: Tensor, first: float, drift: float, length: int) -> Tensor:
    """`length` values of (..., time), at the positions `first` + (1 + `drift`) n. Beyond its ends it is zero."""
    positions = first + (1 + drift) * torch.arange(length, dtype=torch.float64, device=samples.device)
    whole = positions.floor()
    fraction = (positions - whole).to(samples.dtype)
    margin = 2 * HALF_WIDTH + 1
    padded = pad(samples, (margin, margin))
    nearest = whole.long().clamp(-HALF_WIDTH - 1, samples.shape[-1] + HALF_WIDTH) + margin
    if not drift and first == round(first):
        return padded.index_select(-1, nearest)
    result = samples.new_zeros(*samples.shape[:-1], length)
    for tap in range(1 - HALF_WIDTH, HALF_WIDTH + 1):
        distance = tap - fraction
        weight = torch.sinc(distance) * (distance * (math.pi / 2 / HALF_WIDTH)).cos().square()
        result = torch.addcmul(result, padded.index_select(-1, nearest + tap), weight)
    return result
