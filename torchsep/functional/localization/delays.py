"""A source's delays between microphones, found freely by generalised cross-correlation (GCC-PHAT).

Delays are the same in every band, so they tell whether a hiss up high and a vowel down low come from one place.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.localization.steering import SPEED_OF_SOUND
from torchsep.functional.support.linalg import nonzero, real_parts, unit_rows
from torchsep.functional.support.tables import table

LONGEST_DELAY_S, DELAY_STEP_S = 0.008, 2e-5
MOST_PAIRS = 64
DECIMALS = 2  # of a direct path's gains, and of its delays in steps


class DelayTable(NamedTuple):
    turns: Tensor  # (2 * band, delay): the cosine and the sine by which each delay turns each band
    step_angles: Tensor  # (band, 1): how far one step of delay turns it


def delay_table(frequencies_hz: Tensor) -> DelayTable:
    reach, step_angles = round(LONGEST_DELAY_S / DELAY_STEP_S), 2 * math.pi * DELAY_STEP_S * frequencies_hz.view(-1, 1)
    angles = step_angles * torch.arange(-reach, reach + 1, device=frequencies_hz.device)
    return DelayTable(torch.stack([angles.cos(), angles.sin()], 1).flatten(0, 1), step_angles)


def delay_correlations(responses: Tensor, weights: Tensor, delays: DelayTable) -> Tensor:
    """How well each delay explains each pair of microphones, one at best: (..., pair, delay).

    Args:
        responses: a source's sound at each microphone, (..., band, channel), at any scale. Dead ones have zeros.
        weights: how far each band is to be trusted, (..., band).
    """
    first, second = _pairs(responses.sgn().mT)
    shares = weights / nonzero(weights.sum(-1, keepdim=True))
    return real_parts(first * second.conj() * shares.unsqueeze(-2)) @ delays.turns


def direct_paths(responses: Tensor, weights: Tensor, delays: DelayTable) -> Tensor:
    """Steering vectors with one delay and one gain for each microphone; shapes are as in `delay_correlations`.

    Both are rounded, so no gradient is lost in leaving them out of it; but finely, so that no result hangs on it.
    """
    gains = (unit_rows(responses).abs() * weights.unsqueeze(-1)).sum(-2, keepdim=True)
    largest, nearest = gains.max(-1, keepdim=True)
    phases = responses.sgn()
    reference = phases.gather(-1, nearest.expand(*phases.shape[:-1], 1)).conj() * weights.unsqueeze(-1)
    steps = _peaks(real_parts((phases * reference).mT.contiguous()) @ delays.turns).mT.round(decimals=DECIMALS)
    return torch.polar((gains / nonzero(largest)).round(decimals=DECIMALS), steps * delays.step_angles)


def _peaks(correlations: Tensor) -> Tensor:
    """The top of the parabola through each row's highest value and its neighbours, in steps from the middle."""
    first = correlations[..., 1:-1].argmax(-1, keepdim=True)
    before, peak, after = correlations.gather(-1, first + torch.arange(3, device=first.device)).split(1, -1)
    shift = (after - before) / nonzero(4 * peak - 2 * (before + after))
    return shift.clamp(-1, 1) + (first + (1 - correlations.shape[-1] // 2))


def _pairs(rows: Tensor) -> tuple[Tensor, ...]:
    """(..., channel, columns) to both sides of (..., pair, columns)."""
    return rows.index_select(-2, _paired_channels(rows.shape[-2], like=rows)).chunk(2, -2)


@table
def _paired_channels(channels: int, _: torch.dtype, device: torch.device) -> Tensor:
    """Each channel is paired with the next few."""
    count = min(max(1, MOST_PAIRS // channels) * channels, channels * (channels - 1) // 2)
    pairs = torch.arange(count, device=device)
    return torch.cat([pairs, pairs + 1 + pairs // channels]) % channels


def place_fits(correlations: Tensor, positions: Tensor, places: Tensor) -> Tensor:
    """`correlations` (..., pair, delay) summed at the delays from each of `places` (..., place, 3): (..., place)."""
    nearer_m = torch.sub(*_pairs((positions.unsqueeze(-2) - places.unsqueeze(-3)).norm(dim=-1)))
    middle = correlations.shape[-1] // 2
    steps = (nearer_m / (-SPEED_OF_SOUND * DELAY_STEP_S)).round().clamp(-middle, middle).long() + middle
    return correlations.gather(-1, steps.expand(*correlations.shape[:-1], -1)).sum(-2)


def compare_places(correlations: Tensor) -> tuple[Tensor, Tensor]:
    """From (..., source, pair, delay): how alike the sources' places are, and how well each has one.

    The first, (..., source, other), is how well the other's delays fit a source, as a share of how well its own do:
    near one for the same place, and near zero for an unrelated one. The second, (..., source), is its own mean fit.
    """
    heights, peaks = correlations.max(-1)
    fits = correlations.gather(-1, peaks.mT.unsqueeze(-3).expand(*peaks.shape, -1)).sum(-2)
    own = heights.sum(-1, keepdim=True)
    return fits / nonzero(own), own.squeeze(-1) / heights.count_nonzero(-1).clamp(min=1)
