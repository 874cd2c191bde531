"""The post-filter that follows the beamformer: a Wiener gain, with the noise that the beam lets through."""

from torch import Tensor

from torchsep.functional.support.band_blocks import block_bytes, join, leading_shape
from torchsep.functional.support.linalg import nonzero, power
from torchsep.functional.support.smoothing import local_mean, moving_sum

OVERSUBTRACTION = 4.0
LEAST_ABSENCE = 0.1  # even a point that is all the talker's holds some noise
SURROUNDING_BANDS = 33


def wiener_filter(sources: Tensor, noise_power: Tensor, masks: Tensor, *, floor: float = 0.2) -> Tensor:
    """Turn down the points of `sources` (..., source, freq, frame) where noise is comparable to the talker.

    `noise_power` (..., source, freq, 1) comes from `beamform`; `masks` scale it point by point. No gain
    is below `floor`. Unlike masking itself, this leaves clean points alone.
    """
    # A source's bands depend on each other, so it is sources that are taken a few at a time.
    shape = leading_shape(sources, noise_power, masks)
    step = max(1, block_bytes(sources.device) // (4 * sources.select(-3, 0).numel() * sources.element_size()))
    parts = zip(*(x.expand(*shape, -1, -1).split(step, -3) for x in (sources, noise_power, masks)), strict=True)
    return join(([_filtered(floor, *part)] for part in parts), -3, shape[-1])[0]


def _filtered(floor: float, sources: Tensor, noise_power: Tensor, masks: Tensor) -> Tensor:
    powers = power(sources)
    speech = powers + local_mean(powers)
    noise = OVERSUBTRACTION * noise_power * (LEAST_ABSENCE + 1 - local_mean(masks))
    total = speech + noise
    own_gain = speech / nonzero(total)
    # The gain of the surrounding bands has an equal say, so that lone peaks of noise do not ring through.
    wide_gain = moving_sum(speech, SURROUNDING_BANDS, -2) / nonzero(moving_sum(total, SURROUNDING_BANDS, -2))
    gain = (own_gain * wide_gain + 1e-12).sqrt()
    return sources * (floor + (1 - floor) * gain)
