"""A mask-driven MVDR beamformer in the form of Souden, Benesty and Affes."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.separation.geometric_separation import demix
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.covariance import Carry, no_carry, weighted_covariances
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


class BeamformerSums(NamedTuple):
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
    carry: Carry[BeamformerSums] = no_carry,
) -> tuple[Tensor, Tensor]:
    """Pass each talker as delay-and-sum would, with the least of everything else.

    Args:
        spectrum: (..., channel, freq, frame), or one for each talker: (..., source, channel, freq, frame).
        masks: each talker's share of each point, (..., source, freq, frame).
        steering: (..., freq, channel, source). It sets only the level and phase of the outputs.
        source_power: shaped like `masks`. If given, points where a talker is quiet count for more.
        activity: (..., source, frame). If given, what else sounds counts only as far as the talker speaks too.
        carry: lets a stream add the statistics of its earlier blocks.

    Returns:
        The outputs (..., source, freq, frame), and the mean power of what else they hold (..., source, freq, 1).
    """
    shared = spectrum.ndim == masks.ndim
    each = spectrum.unsqueeze(-4) if shared else spectrum
    sounding = sounding_frames(point_power(some_bands(each.narrow(-4, 0, 1)))).squeeze(-4)
    others = (1 - masks).square().add_(LEAST_NOISE_SHARE) * sounding
    if activity is not None:
        others = others * activity.unsqueeze(-2)
    own_frames = others.sum(-1, keepdim=True)
    # Like the noise, the talker is measured mostly where its mask is sure.
    sums = _covariances(spectrum, masks.square(), _stressed(others, source_power))
    target, noise, frames = carry(BeamformerSums(sums[0], sums[1], own_frames))

    ratio = solve(factorise(unit_trace(noise), LOADING), unit_trace(target))
    reference = divided(steering.movedim(-1, -3), nonzero(summed_power(steering)).movedim(-1, -3))
    filters = divided(_times(ratio, reference), nonzero(trace(ratio)).squeeze(-1))
    # That normalisation turns bands down as far as they are noisy or reverberant. Restore the overall level.
    seen = _times(target, filters)
    wanted, passed = (real_dots(seen, other).sum(-2, keepdim=True) for other in (reference, filters))
    filters = filters * (wanted / nonzero(passed))
    demixing = filters.conj()
    outputs = demix(spectrum, swap_bands(demixing)) if shared else demix(spectrum, demixing.unsqueeze(-2)).squeeze(-3)
    if source_power is not None:
        return outputs, (power(outputs) * others).sum(-1, keepdim=True) / nonzero(own_frames)
    return outputs, (real_dots(_times(noise, filters), filters) / nonzero(frames)).clamp(min=0)


def _stressed(weights: Tensor, source_power: Tensor | None) -> Tensor:
    if source_power is None:
        return weights
    return weights * (inverse_power_weights(source_power, sounding_frames(source_power), 1e-2) + 1e-12).sqrt()


def _covariances(spectrum: Tensor, *weights: Tensor) -> tuple[Tensor, ...]:
    if spectrum.ndim > weights[0].ndim:
        return weighted_covariances(spectrum, torch.stack(weights, -3)).unbind(-4)
    by_band = torch.cat([x.movedim(-2, 0) for x in weights], -2).movedim(0, -2)  # as the spectrum lies in memory
    return weighted_covariances(spectrum, by_band).chunk(len(weights), -4)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors.unsqueeze(-2)).sum(-1)
