"""Spatial covariances, as sums over frames so that a stream can add them up."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsep.functional.band_blocks import map_bands, swap_bands
from torchsep.functional.linalg import scale

Carry = Callable[[str, Tensor], Tensor]
"""Given a statistic's name and its sum over the frames at hand, returns the sum to work with."""


def no_carry(name: str, statistic: Tensor) -> Tensor:
    return statistic


def covariance(spectrum: Tensor) -> Tensor:
    """(..., channel, freq, frame) to (..., freq, channel, channel)."""
    size = 2 * spectrum.shape[-3] * spectrum.shape[-1]
    return map_bands(lambda bands: [bands @ bands.mH.resolve_conj()], [swap_bands(spectrum)], values_per_band=size)[0]


def weighted_covariances(spectrum: Tensor, weights: Tensor) -> Tensor:
    """One covariance for each of `weights` (..., set, freq, frame): (..., set, freq, channel, channel)."""

    def accumulate(bands: Tensor, weights: Tensor) -> list[Tensor]:
        weighted = scale(bands.unsqueeze(1), weights.unsqueeze(2)).flatten(1, 2)
        return [torch.bmm(weighted, bands.mH.resolve_conj()).unflatten(1, (weights.shape[1], -1))]

    size = (weights.shape[-3] + 2) * spectrum.shape[-3] * spectrum.shape[-1]
    return map_bands(accumulate, [swap_bands(spectrum), swap_bands(weights)], values_per_band=size)[0].transpose(-4, -3)
