"""Whether linear prediction found reverberation, or only fitted the recording by chance."""

import torch
from torch import Tensor

from torchsep.functional.prediction import usable_taps
from torchsep.functional.support.levels import band_level, point_power, sounding_frames

BAND_HZ = (200.0, 2000.0)
FLOOR = 1e-4
WORTHLESS, WORTHWHILE = 2.5, 4.5  # times the gain that chance gives


def prediction_worth(
    spectrum: Tensor, dry: Tensor, sample_rate: int, taps: int, frames_per_coefficient: float
) -> Tensor:
    """0 to 1, as (..., 1, 1, 1), for the residual `dry` that a filter of up to `taps` left of `spectrum`.

    Even on noise, a fit lowers the mean log power by about its coefficients over its frames.
    """
    channels, bands = spectrum.shape[-3:-1]
    first, last = (min(bands - 1, round(2 * hz / sample_rate * (bands - 1))) for hz in BAND_HZ)
    before, after = (point_power(x.narrow(-2, first, last + 1 - first)) for x in (spectrum, dry))
    sounding = sounding_frames(before)
    floor = FLOOR * band_level(before, sounding)
    gain = (torch.log((before + floor) / (after + floor)) * sounding).mean(-2, keepdim=True).sum(-1, keepdim=True)
    coefficients = channels * usable_taps(sounding, channels, taps, frames_per_coefficient)[1].clamp(min=1)
    return ((gain / coefficients - WORTHLESS) / (WORTHWHILE - WORTHLESS)).clamp(0, 1)
