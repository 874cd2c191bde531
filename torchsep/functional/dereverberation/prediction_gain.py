"""Whether linear prediction found reverberation, or only fitted the recording by chance."""

from typing import NamedTuple

from torch import Tensor

from torchsep.functional.dereverberation.prediction import affordable_taps, usable_taps
from torchsep.functional.support.levels import band_level, point_power, sounding_frames
from torchsep.functional.support.smoothing import ramp

BAND_HZ = (200.0, 2000.0)
FLOOR = 1e-4
BY_CHANCE, SIGNIFICANT = 2.9, 4.9  # times the gain that chance gives
LOUD_FLOOR, LOUD_CHANCE = 1e-2, 0.3
DRY, REVERBERANT = 0.04, 0.1  # in log power for each frame


class FilterSize(NamedTuple):
    """The settings of `mclp` that say how many coefficients it fits."""

    taps: int
    coefficients: int | None
    frames_per_coefficient: float


def prediction_share(spectrum: Tensor, dry: Tensor, sample_rate: int, size: FilterSize) -> Tensor:
    """0 to 1, as (..., 1, 1, 1), for the residual `dry` that a filter of that `size` left of `spectrum`.

    Even on noise, a fit lowers the mean log power by about its coefficients over its frames.
    """
    gain, coefficients, _ = _gain(spectrum, dry, sample_rate, size, FLOOR)
    return ramp(gain / coefficients, BY_CHANCE, SIGNIFICANT)


def reverberance(spectrum: Tensor, dry: Tensor, sample_rate: int, size: FilterSize) -> Tensor:
    """The same, but zero only for speech that is dry. It judges by the loud points, which a mild room touches too."""
    gain, coefficients, frames = _gain(spectrum, dry, sample_rate, size, LOUD_FLOOR)
    return ramp((gain - LOUD_CHANCE * coefficients) / frames, DRY, REVERBERANT)


def _gain(
    spectrum: Tensor, dry: Tensor, sample_rate: int, size: FilterSize, share: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The fall in log power above a `share` of each band's mean, summed over frames; the coefficients; the frames."""
    channels, bands = spectrum.shape[-3:-1]
    first, last = (min(bands - 1, round(2 * hz / sample_rate * (bands - 1))) for hz in BAND_HZ)
    before, after = (point_power(x.narrow(-2, first, last + 1 - first)) for x in (spectrum, dry))
    sounding = sounding_frames(before)
    level = band_level(before, sounding)
    ratios = (before + share * level) / (after + share * level)
    gain = (ratios.log() * sounding).mean(-2, keepdim=True).sum(-1, keepdim=True)
    taps = affordable_taps(size.taps, size.coefficients, channels)
    coefficients = usable_taps(sounding, channels, taps, size.frames_per_coefficient).sum(-2, True).clamp(min=channels)
    return gain, coefficients, sounding.sum(-1, keepdim=True).clamp(min=1)
