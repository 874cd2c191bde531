"""The post-filter that follows the beamformer."""

import torch
from torch import Tensor

from torchsep.functional.support.band_blocks import block_bytes, join
from torchsep.functional.support.linalg import nonzero, power
from torchsep.functional.support.smoothing import moving_average, smooth

SURROUNDING_BANDS = 33


def wiener_filter(sources: Tensor, noise_power: Tensor, masks: Tensor, *, floor: float = 0.2) -> Tensor:
    """Turn down the points of `sources` (..., source, freq, frame) where noise is comparable to the talker.

    `noise_power` (..., source, freq, 1) comes from `beamform`; `masks` scale it point by point. No gain
    is below `floor`. Unlike masking itself, this leaves clean points alone.
    """
    # A source's bands depend on each other, so it is sources that are taken a few at a time.
    inputs = torch.broadcast_tensors(sources[..., :1, :1], noise_power[..., :1, :1], masks[..., :1, :1])[0].shape[:-2]
    step = max(1, block_bytes(sources.device) // (4 * sources.select(-3, 0).numel() * sources.element_size()))
    parts = zip(*(x.expand(*inputs, -1, -1).split(step, -3) for x in (sources, noise_power, masks)), strict=True)
    return join(([_filter(floor, *part)] for part in parts), -3, inputs[-1])[0]


def _filter(floor: float, sources: Tensor, noise_power: Tensor, masks: Tensor) -> Tensor:
    signal = power(sources)
    signal = (signal + smooth(signal)) / 2
    noise = noise_power * 2 * (1.1 - smooth(masks))
    # The gain of the surrounding bands has an equal say, so that lone peaks of noise do not ring through.
    narrow, wide = _share(signal, noise), _share(*(moving_average(x, SURROUNDING_BANDS, -2) for x in (signal, noise)))
    return sources * (floor + (1 - floor) * (narrow * wide + 1e-12).sqrt())


def _share(signal: Tensor, noise: Tensor) -> Tensor:
    return signal / nonzero(signal + noise)
