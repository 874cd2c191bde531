"""The time-frequency points of a subsample, in the form that all that searches them shares."""

from typing import NamedTuple

from torch import Tensor

from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.levels import quiet_level, sounding_frames
from torchsep.functional.support.linalg import (
    cholesky,
    diagonal,
    factorise,
    invert,
    nonzero,
    packed_outer,
    products,
    summed_power,
    unit_trace,
)
from torchsep.functional.support.precision import full_precision

AUDIBLE = 10.0  # times the background's power
LOADING, BEAM_LOADING = 1e-6, 1e-3


class WhitenedPoints(NamedTuple):
    """Bands come first: each field is (..., band, rows, columns)."""

    factor: Tensor  # channel by channel: of the background's covariance, which whitening divides out
    whitening: Tensor  # its inverse, with zeros in the rows that are not `live`
    nulled: Tensor  # channel by frame: the whitened points over their covariance, as minimum-power beams take them
    outer: Tensor  # channel * channel by frame: `packed_outer` of each sounding point at unit norm
    power: Tensor  # 1 by frame, of the whitened points
    loudness: Tensor  # likewise, from 0 for the background to 1 for a point that stands well above it
    quiet: Tensor  # 1 by 1: the power of the background
    live: Tensor  # channel by 1: one for each microphone that is neither dead nor a copy of others
    rank: Tensor  # 1 by 1: how many those are
    sounding: Tensor  # (..., 1, 1, frame)


@full_precision
def whitened_points(spectrum: Tensor) -> WhitenedPoints:
    """From (..., channel, band, frame).

    The whitening counts loud and quiet points alike. Most points are quiet, so talkers still stand out afterwards,
    while a steady noise, however loud, does not.
    """
    bands = swap_bands(spectrum)
    heard = summed_power(bands)
    units, sounding = bands * nonzero(heard).rsqrt(), sounding_frames(heard)
    factor = factorise(unit_trace(products(units, units.mH)), LOADING)
    whitening, live = invert(factor), (diagonal(factor) > (3 * LOADING) ** 0.5).to(heard.dtype).unsqueeze(-1)
    white, rank = products(whitening, bands), live.sum(-2, keepdim=True)
    powers = summed_power(white)
    outer, quiet = packed_outer(white * (nonzero(powers).rsqrt() * sounding)), quiet_level(powers, sounding)
    nulling = invert(cholesky(unit_trace(products(white, white.mH)), BEAM_LOADING)[0])
    nulled = products(products(nulling.mH, nulling), white)
    loudness = powers / nonzero(powers.add(quiet, alpha=AUDIBLE))
    return WhitenedPoints(factor, whitening * live, nulled, outer, powers, loudness, quiet, live, rank, sounding)
