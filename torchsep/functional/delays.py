"""A source's delays between microphones, found freely by generalised cross-correlation (GCC-PHAT).

Delays are the same in every band, so they tell whether a hiss up high and a vowel down low come from one place.
"""

import math

import torch
from torch import Tensor

from torchsep.functional.steering import SPEED_OF_SOUND
from torchsep.functional.support.linalg import nonzero, power

LONGEST_DELAY_S, DELAY_STEP_S = 0.008, 2e-5
MOST_PAIRS = 64


def pair_phases(responses: Tensor) -> Tensor:
    """(..., band, channel) to the phase between pairs of microphones, (..., pair, band). Dead ones give zeros."""
    first, second = _pairs((responses * nonzero(power(responses)).rsqrt()).mT)
    return first * second.conj()


def _pairs(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The two members of each pair, from (..., channel, columns)."""
    channels = rows.shape[-2]
    shifts = range(1, max(1, min(channels // 2, MOST_PAIRS // channels)) + 1)
    count = min(len(shifts) * channels, channels * (channels - 1) // 2)
    first, second = torch.cat([rows] * len(shifts), -2), torch.cat([rows.roll(shift, -2) for shift in shifts], -2)
    return first.narrow(-2, 0, count), second.narrow(-2, 0, count)


def delay_correlations(responses: Tensor, weights: Tensor, frequencies_hz: Tensor) -> Tensor:
    """How well each delay explains each pair, one at best: (..., pair, delay).

    Args:
        responses: a source's sound at each microphone, (..., band, channel), at any scale.
        weights: how far each band is to be trusted, (..., band).
    """
    steps = round(LONGEST_DELAY_S / DELAY_STEP_S)
    delays_s = torch.arange(steps + 1, dtype=weights.dtype, device=weights.device) * DELAY_STEP_S
    turn = 2 * math.pi * frequencies_hz.unsqueeze(-1) * delays_s
    pairs = pair_phases(responses) * (weights / nonzero(weights.sum(-1, keepdim=True))).unsqueeze(-2)
    even, odd = pairs.real.contiguous() @ turn.cos(), pairs.imag.contiguous() @ turn.sin()
    return torch.cat([(even - odd).narrow(-1, 1, steps).flip(-1), even + odd], -1)


def place_fits(correlations: Tensor, positions: Tensor, places: Tensor) -> Tensor:
    """`correlations` (..., pair, delay) summed at the delays from each of `places` (..., place, 3): (..., place)."""
    first, second = _pairs((positions.unsqueeze(-2) - places.unsqueeze(-3)).norm(dim=-1))
    middle = correlations.shape[-1] // 2
    steps = ((second - first) / (SPEED_OF_SOUND * DELAY_STEP_S)).round().clamp(-middle, middle).long() + middle
    return correlations.gather(-1, steps.expand(*correlations.shape[:-1], -1)).sum(-2)


def same_place(correlations: Tensor) -> Tensor:
    """How well each other source's delays fit a source, as a share of how well its own do.

    `correlations` is (..., source, pair, delay). The result is (..., source, other): near one for the same place, and
    near zero for an unrelated one.
    """
    peaks = correlations.argmax(-1).mT.unsqueeze(-3)
    fits = torch.take_along_dim(correlations, peaks, -1).sum(-2)
    return fits / nonzero(correlations.amax(-1).sum(-1, keepdim=True))
