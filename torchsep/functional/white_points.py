"""The time-frequency points of a survey, in the form that all that searches them shares."""

from typing import NamedTuple

from torch import Tensor

from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.levels import quiet_level, sounding_frames
from torchsep.functional.support.linalg import (
    diagonal,
    factorise,
    identity,
    nonzero,
    packed_outer,
    summed_power,
    unit_columns,
    unit_trace,
    whiten,
)
from torchsep.functional.support.precision import full_precision

AUDIBLE = 10.0  # times the background's power


class WhitePoints(NamedTuple):
    """Bands come first: each field is (..., band, rows, columns)."""

    white: Tensor  # channel by frame, with the background about white
    factor: Tensor  # channel by channel; turns `white` back into the microphones' signals
    outer: Tensor  # channel * channel by frame: `packed_outer` of each point at unit norm
    power: Tensor  # 1 by frame, of `white`
    quiet: Tensor  # 1 by 1: the power of the background
    live: Tensor  # channel by 1: one for each microphone that is not dead
    sounding: Tensor  # (..., 1, 1, frame)

    @property
    def rank(self) -> Tensor:
        """How many microphones are live: 1 by 1."""
        return self.live.sum(-2, keepdim=True)

    @property
    def loudness(self) -> Tensor:
        """Like `power`, from 0 for the background to 1 for a point that stands well above it."""
        return self.power / nonzero(self.power + AUDIBLE * self.quiet)


@full_precision
def white_points(spectrum: Tensor) -> WhitePoints:
    """From (..., channel, band, frame).

    The whitening counts loud and quiet points alike. Most points are quiet, so talkers still stand out afterwards,
    while a steady noise, however loud, does not.
    """
    bands = swap_bands(spectrum)
    units = unit_columns(bands)
    background = unit_trace(units @ units.mH.resolve_conj())
    factor = factorise(background, 1e-6)
    white = whiten(factor, identity(bands.shape[-2], bands)) @ bands
    power = summed_power(white)
    sounding = sounding_frames(summed_power(bands))
    live = (diagonal(background) > 0).to(power.dtype).unsqueeze(-1)
    outer = packed_outer(unit_columns(white))
    return WhitePoints(white, factor, outer, power, quiet_level(power, sounding), live, sounding)
