"""A source's delays between microphones, found freely by generalised cross-correlation (GCC-PHAT).

Delays are the same in every band, so they tell whether a hiss up high and a vowel down low come from one place.
"""

import math

import torch
from torch import Tensor

from torchsep.functional.linalg import nonzero, power, scale

LONGEST_DELAY_S, DELAY_STEP_S = 0.008, 2e-5
MOST_PAIRS = 64


def pair_phases(responses: Tensor) -> Tensor:
    """(..., band, channel) to the phase between pairs of microphones, (..., pair, band). Dead ones give zeros."""
    channels = responses.shape[-1]
    phases = scale(responses, nonzero(power(responses)).rsqrt()).mT
    shifts = range(1, max(1, min(channels // 2, MOST_PAIRS // channels)) + 1)
    pairs = torch.cat([phases * phases.roll(shift, -2).conj() for shift in shifts], -2)
    return pairs.narrow(-2, 0, min(pairs.shape[-2], channels * (channels - 1) // 2))


def delay_correlations(responses: Tensor, weights: Tensor, frequencies_hz: Tensor) -> Tensor:
    """How well each delay explains each pair, one at best: (..., pair, delay).

    Args:
        responses: a source's sound at each microphone, (..., band, channel), at any scale.
        weights: how far each band is to be trusted, (..., band).
    """
    steps = round(LONGEST_DELAY_S / DELAY_STEP_S)
    delays_s = torch.arange(-steps, steps + 1, dtype=weights.dtype, device=weights.device) * DELAY_STEP_S
    turn = 2 * math.pi * frequencies_hz.unsqueeze(-1) * delays_s
    pairs = scale(pair_phases(responses), (weights / nonzero(weights.sum(-1, keepdim=True))).unsqueeze(-2))
    return pairs.real @ turn.cos() + pairs.imag @ turn.sin()


def same_place(correlations: Tensor) -> Tensor:
    """How well each other source's delays fit a source, as a share of how well its own do.

    `correlations` is (..., source, pair, delay). The result is (..., source, other): near one for the same place, and
    near zero for an unrelated one.
    """
    peaks = correlations.argmax(-1).mT.unsqueeze(-3)
    fits = torch.take_along_dim(correlations, peaks, -1).sum(-2)
    return fits / nonzero(correlations.amax(-1).sum(-1, keepdim=True))
