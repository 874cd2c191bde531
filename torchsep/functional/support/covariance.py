"""Spatial covariances, as sums over frames so that a stream can add them up."""

from torch import Tensor

from torchsep.functional.support.band_blocks import map_bands, swap_bands
from torchsep.functional.support.linalg import weighted_gram


def covariance(spectrum: Tensor) -> Tensor:
    """(..., channel, freq, frame) to (..., freq, channel, channel)."""
    size = 2 * spectrum.shape[-3] * spectrum.shape[-1]
    return map_bands(lambda bands: [bands.bmm(bands.mH)], [swap_bands(spectrum)], values_per_band=size)[0]


def weighted_covariances(spectrum: Tensor, weights: Tensor) -> Tensor:
    """One covariance for each of `weights` (..., set, freq, frame): (..., set, freq, channel, channel)."""
    size = (weights.shape[-3] + 2) * spectrum.shape[-3] * spectrum.shape[-1]
    inputs = [swap_bands(spectrum), swap_bands(weights)]
    return map_bands(lambda *own: [weighted_gram(*own)], inputs, values_per_band=size)[0].transpose(-4, -3)
