"""The post-filter that follows the beamformer."""

from torch import Tensor

from torchsep.functional.linalg import nonzero, power, scale
from torchsep.functional.smoothing import smooth


def wiener_filter(sources: Tensor, noise_power: Tensor, masks: Tensor, *, floor: float = 0.1) -> Tensor:
    """Turn down the points of `sources` (..., source, freq, frame) where noise is comparable to the talker.

    `noise_power` (..., source, freq, 1) comes from `beamform`; `masks` scale it point by point. No gain
    is below `floor`. Unlike masking itself, this leaves clean points alone.
    """
    signal = power(sources)
    signal = (signal + smooth(signal)) / 2
    noise = noise_power * (1.5 - smooth(masks))
    return scale(sources, (signal / nonzero(signal + noise)).clamp(min=floor))
