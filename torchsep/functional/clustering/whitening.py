"""The time-frequency points of a subsample, in the form that all that searches them shares."""

from typing import NamedTuple

from torch import Tensor

from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.levels import quiet_level, sounding_frames
from torchsep.functional.support.linalg import (
    diagonal,
    factorise,
    identity,
    invert,
    nonzero,
    packed_outer,
    solve,
    summed_power,
    unit_columns,
    unit_trace,
)
from torchsep.functional.support.precision import full_precision

AUDIBLE = 10.0  # times the background's power
LOADING, BEAM_LOADING = 1e-6, 1e-3


class WhitenedPoints(NamedTuple):
    """Bands come first: each field is (..., band, rows, columns)."""

    white: Tensor  # channel by frame, with the background about white
    factor: Tensor  # channel by channel; turns `white` back into the microphones' signals
    inverse: Tensor  # channel by channel: of the spatial covariance of `white`, up to a factor
    outer: Tensor  # channel * channel by frame: `packed_outer` of each point at unit norm
    power: Tensor  # 1 by frame, of `white`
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
    units = unit_columns(bands)
    background = unit_trace(units @ units.mH.resolve_conj())
    factor = factorise(background, LOADING)
    white = invert(factor) @ bands
    power = summed_power(white)
    sounding = sounding_frames(summed_power(bands))
    live = (diagonal(factor).square() > 3 * LOADING).to(power.dtype).unsqueeze(-1)
    outer, quiet = packed_outer(unit_columns(white)), quiet_level(power, sounding)
    inverse = solve(factorise(unit_trace(white @ white.mH), BEAM_LOADING), identity(bands.shape[-2], bands))
    loudness = power / nonzero(power + AUDIBLE * quiet)
    return WhitenedPoints(white, factor, inverse, outer, power, loudness, quiet, live, live.sum(-2, True), sounding)
