"""The post-filter that follows the beamformer."""

from torch import Tensor

from torchsep.functional.support.linalg import nonzero, power, scale
from torchsep.functional.support.smoothing import moving_average, smooth

SURROUNDING_BANDS = 33


def wiener_filter(sources: Tensor, noise_power: Tensor, masks: Tensor, *, floor: float = 0.2) -> Tensor:
    """Turn down the points of `sources` (..., source, freq, frame) where noise is comparable to the talker.

    `noise_power` (..., source, freq, 1) comes from `beamform`; `masks` scale it point by point. No gain
    is below `floor`. Unlike masking itself, this leaves clean points alone.
    """
    signal = power(sources)
    signal = (signal + smooth(signal)) / 2
    noise = noise_power * 2 * (1.1 - smooth(masks))
    # The gain of the surrounding bands has an equal say, so that lone peaks of noise do not ring through.
    narrow, wide = _share(signal, noise), _share(*(moving_average(x, SURROUNDING_BANDS, -2) for x in (signal, noise)))
    return scale(sources, floor + (1 - floor) * (narrow * wide + 1e-12).sqrt())


def _share(signal: Tensor, noise: Tensor) -> Tensor:
    return signal / nonzero(signal + noise)
