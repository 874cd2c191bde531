"""A mask-driven minimum variance distortionless response (MVDR) beamformer, in the form of Souden, Benesty and Affes.

With the spatial covariances of the talker and of all else, and a vector r that picks the reference microphone:

    h = noise^-1 target r / trace(noise^-1 target)
    s = h^H y
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.separation.geometric_separation import demix
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.covariance import weighted_covariances
from torchsep.functional.support.levels import inverse_power_weights, point_power, some_bands, sounding_frames
from torchsep.functional.support.linalg import (
    divided,
    factorise,
    nonzero,
    power,
    real_dots,
    solve,
    summed_power,
    trace,
    unit_trace,
)
from torchsep.functional.support.precision import full_precision

LOADING = 1e-6  # of the trace; small arrays need deep nulls at low frequencies
LEAST_NOISE_SHARE = 0.006  # of a talker's own points; less suits still talkers, and more suits real ones
POWER_FLOOR = 1e-2


class SpatialSums(NamedTuple):
    """Each talker's sums over frames. The spatial covariances are (..., source, freq, channel, channel)."""

    target: Tensor
    noise: Tensor  # it may be weighted toward the points where the talker is quiet
    noise_frames: Tensor  # (..., source, freq, 1)


@full_precision
def beamform(
    spectrum: Tensor,
    masks: Tensor,
    steering: Tensor,
    source_power: Tensor | None = None,
    *,
    activity: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Pass each talker as delay-and-sum would, with the least of everything else.

    Args:
        spectrum: (..., channel, freq, frame).
        masks: each talker's share of each point, (..., source, freq, frame).
        steering: (..., freq, channel, source). It sets only the level and phase of the outputs.
        source_power: shaped like `masks`. If given, points where a talker is quiet count for more.
        activity: (..., source, frame). If given, what else sounds counts only as far as the talker speaks too.

    Returns:
        The outputs (..., source, freq, frame), and the mean power of what else they hold (..., source, freq, 1).
    """
    others = noise_shares(spectrum, masks, activity)
    sums = spatial_sums(spectrum, masks, others, source_power)
    return steer(spectrum, sums, steering, None if source_power is None else others)


def noise_shares(spectrum: Tensor, masks: Tensor, activity: Tensor | None) -> Tensor:
    """How far each point counts as what a talker's beam is to cancel: mostly where its mask is sure of that."""
    frames = sounding_frames(point_power(some_bands(spectrum)))
    if activity is not None:
        frames = frames * activity.unsqueeze(-2)
    return ((1 - masks).square() + LEAST_NOISE_SHARE) * frames


def spatial_sums(spectrum: Tensor, masks: Tensor, others: Tensor, source_power: Tensor | None) -> SpatialSums:
    """`others` are the `noise_shares`."""
    noise_weights = others
    if source_power is not None:
        inverse_power = inverse_power_weights(source_power, sounding_frames(source_power), POWER_FLOOR)
        noise_weights = others * (inverse_power + 1e-12).sqrt()
    by_band = torch.cat([x.movedim(-2, 0) for x in (masks.square(), noise_weights)], -2)  # as the spectrum lies
    target, noise = weighted_covariances(spectrum, by_band.movedim(0, -2)).chunk(2, -4)
    return SpatialSums(target, noise, others.sum(-1, keepdim=True))


def steer(spectrum: Tensor, sums: SpatialSums, steering: Tensor, others: Tensor | None) -> tuple[Tensor, Tensor]:
    """What `beamform` returns. A weighted covariance does not tell the noise's power, which then takes `others`."""
    filters = mvdr(sums.target, sums.noise, steering)
    outputs = demix(spectrum, swap_bands(filters.conj()))
    if others is None:
        return outputs, (real_dots(_times(sums.noise, filters), filters) / nonzero(sums.noise_frames)).clamp(min=0)
    return outputs, (power(outputs) * others).sum(-1, keepdim=True) / nonzero(others.sum(-1, keepdim=True))


def mvdr(target: Tensor, noise: Tensor, steering: Tensor) -> Tensor:
    """The filters h: (..., source, freq, channel)."""
    ratio = solve(factorise(unit_trace(noise), LOADING), unit_trace(target))
    reference = divided(steering.movedim(-1, -3), nonzero(summed_power(steering)).movedim(-1, -3))
    filters = divided(_times(ratio, reference), nonzero(trace(ratio)).squeeze(-1))
    # That normalisation turns bands down as far as they are noisy or reverberant. Restore the overall level.
    seen = _times(target, filters)
    wanted, passed = (real_dots(seen, other).sum(-2, keepdim=True) for other in (reference, filters))
    return filters * (wanted / nonzero(passed))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors.unsqueeze(-2)).sum(-1)
