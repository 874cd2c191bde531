"""A source's delays between microphones, found freely by generalised cross-correlation (GCC-PHAT).

Delays are the same in every band, so they tell whether a hiss up high and a vowel down low come from one place.
"""

import math

import torch
from torch import Tensor

from torchsep.functional.localization.steering import SPEED_OF_SOUND
from torchsep.functional.support.linalg import from_real_parts, nonzero, products, real_parts, unit_rows
from torchsep.functional.support.tables import table

LONGEST_DELAY_S, DELAY_STEP_S = 0.008, 2e-5
MOST_PAIRS = 64
SHARPNESS, DECIMALS = 60.0, 3


def delay_table(frequencies_hz: Tensor) -> Tensor:
    """The cosine and the sine by which each delay turns each band: (2 * band, delay)."""
    steps = round(LONGEST_DELAY_S / DELAY_STEP_S)
    delays = torch.arange(-steps, steps + 1, dtype=frequencies_hz.dtype, device=frequencies_hz.device)
    turn = (2 * math.pi * DELAY_STEP_S * frequencies_hz).unsqueeze(-1) * delays
    return torch.stack([turn.cos(), turn.sin()], 1).flatten(0, 1)


def delay_correlations(responses: Tensor, weights: Tensor, delays: Tensor) -> Tensor:
    """How well each delay explains each pair of microphones, one at best: (..., pair, delay).

    Args:
        responses: a source's sound at each microphone, (..., band, channel), at any scale. Dead ones have zeros.
        weights: how far each band is to be trusted, (..., band).
        delays: from `delay_table`.
    """
    first, second = _pairs(responses.sgn().mT)
    shares = weights / nonzero(weights.sum(-1, keepdim=True))
    return products(real_parts(first * second.conj() * shares.unsqueeze(-2)), delays)


def direct_paths(responses: Tensor, weights: Tensor, delays: Tensor) -> Tensor:
    """Steering vectors with one delay and one gain for each microphone; shapes are as in `delay_correlations`.

    Delays that fit about equally well are blended, so that no result hangs on rounding errors. Gains and blends are
    themselves rounded, so no gradient is lost in leaving them out of it.
    """
    gains = (unit_rows(responses).abs() * weights.unsqueeze(-1)).sum(-2, keepdim=True)
    largest, nearest = gains.max(-1, keepdim=True)
    phases = responses.sgn()
    reference = phases.gather(-1, nearest.expand(*phases.shape[:-1], 1)).conj() * weights.unsqueeze(-1)
    fits = products(real_parts((phases * reference).mT.contiguous()), delays)
    blend = (fits / nonzero(fits.amax(-1, keepdim=True) / SHARPNESS)).softmax(-1) * (gains / nonzero(largest)).mT
    return from_real_parts(products(blend.round(decimals=DECIMALS), delays.mT)).mT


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
