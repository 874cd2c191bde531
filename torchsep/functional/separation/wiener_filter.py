"""The post-filter that follows the beamformer."""

import torch
from torch import Tensor

from torchsep.functional.support.band_blocks import block_bytes, join, leading_shape
from torchsep.functional.support.linalg import nonzero, power
from torchsep.functional.support.smoothing import moving_sum, with_neighbours

SURROUNDING_BANDS = 33


def wiener_filter(sources: Tensor, noise_power: Tensor, masks: Tensor, *, floor: float = 0.2) -> Tensor:
    """Turn down the points of `sources` (..., source, freq, frame) where noise is comparable to the talker.

    `noise_power` (..., source, freq, 1) comes from `beamform`; `masks` scale it point by point. No gain
    is below `floor`. Unlike masking itself, this leaves clean points alone.
    """
    # A source's bands depend on each other, so it is sources that are taken a few at a time.
    inputs = leading_shape(sources, noise_power, masks)
    step = max(1, block_bytes(sources.device) // (4 * sources.select(-3, 0).numel() * sources.element_size()))
    parts = zip(*(x.expand(*inputs, -1, -1).split(step, -3) for x in (sources, noise_power, masks)), strict=True)
    return join(([_filter(floor, *part)] for part in parts), -3, inputs[-1])[0]


def _filter(floor: float, sources: Tensor, noise_power: Tensor, masks: Tensor) -> Tensor:
    signal = power(sources)
    signal = signal.add(with_neighbours(signal), alpha=1 / 9)  # its own power plus the mean around it
    absence = torch.rsub(with_neighbours(masks), 1.1, alpha=1 / 9)  # a little over one, less the mean mask
    total = torch.addcmul(signal, noise_power, absence, value=4)
    # The gain of the surrounding bands has an equal say, so that lone peaks of noise do not ring through.
    wide_signal, wide_total = (moving_sum(x, SURROUNDING_BANDS, -2) for x in (signal, total))
    gain = (signal / nonzero(total) * (wide_signal / nonzero(wide_total))).add_(1e-12).sqrt()
    return sources * torch.rsub(gain, floor, alpha=floor - 1)
