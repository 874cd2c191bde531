"""Takes out of each talker's track what the microphones' past still predicts of it.

This is weighted prediction error (WPE; Nakatani and others) with one output for each talker. Conjugate gradients
solve it, preconditioned by one factor that all talkers and rounds share, so renewing the weights costs next to nothing.
"""

from functools import partial

import torch
from torch import Tensor

from torchsep.functional.prediction import affordable_taps, past_frames, tap_mask, usable_taps
from torchsep.functional.prediction_system import PredictionSystem, weighted_system
from torchsep.functional.support.band_blocks import Section, map_sections, swap_bands
from torchsep.functional.support.levels import band_level, point_power, sounding_frames
from torchsep.functional.support.linalg import nonzero, power, scale
from torchsep.functional.support.precision import full_precision
from torchsep.functional.weighted_prediction import LOADING, presence

POWER_FLOOR = 1e-2
CONVERGED = 1e-6  # in weighted energy, of which a frame has about one
ROUNDS_AND_STEPS = 3, 5
WITHIN_TURNS = 2, 3  # a short turn has few frames, to which more steps would fit the voice itself


@full_precision
def track_prediction(
    spectrum: Tensor,
    tracks: Tensor,
    source_power: Tensor,
    activity: Tensor | None = None,
    *,
    taps: int,
    coefficients: int | None,
    delay: int,
    frames_per_coefficient: float,
    halve_taps_from: int,
) -> Tensor:
    """`tracks` (..., source, freq, frame), less their prediction from the reverberant `spectrum`.

    `source_power` is the talker's part of each track's power. With `activity` (..., source, frame), a talker's filter
    is fitted to their own turns. The settings are those of `mclp`.
    """
    channels, bands, frames = spectrum.shape[-3:]
    powers = point_power(spectrum)
    sounding = sounding_frames(powers)
    taps = affordable_taps(taps, coefficients, channels)

    rounds, steps = ROUNDS_AND_STEPS if activity is None else WITHIN_TURNS

    def section(bands: int, taps: int) -> Section:
        length = usable_taps(sounding, channels, taps, frames_per_coefficient)[0]
        size = length * channels
        predict = partial(_predict, taps=length, delay=delay, rounds=rounds, steps=steps)
        return Section(bands, predict, size * (2 * frames + 2 * size))

    size = nonzero(band_level(source_power, sounding)).sqrt()
    inputs = (
        spectrum,
        band_level(powers, sounding).sqrt(),
        scale(tracks, 1 / size),
        source_power / nonzero(power(tracks)),
        presence(source_power, sounding) * (1 if activity is None else activity.unsqueeze(-2)),
        usable_taps(sounding, channels, taps, frames_per_coefficient)[1],
    )
    low = min(bands, halve_taps_from)
    sections = [section(low, taps), section(bands - low, (taps + 1) // 2)]
    return scale(swap_bands(map_sections(sections, [swap_bands(x) for x in inputs])[0]), size * sounding)


def _predict(
    bands: Tensor,
    level: Tensor,
    tracks: Tensor,
    shares: Tensor,
    present: Tensor,
    own_taps: Tensor,
    taps: int,
    delay: int,
    rounds: int,
    steps: int,
) -> list[Tensor]:
    weights = _weights(power(tracks) * shares, present)
    frames = (present > 0).sum(-1, True).amax(1, True)
    shared = (weights / nonzero(weights.sum(-1, keepdim=True))).sum(1, keepdim=True) * frames
    past, used = past_frames(scale(bands, 1 / level), taps, delay), tap_mask(own_taps, taps, bands.shape[1])
    system = weighted_system(past, shared, used, LOADING)
    for done in range(rounds):
        weights = _weights(power(tracks) * shares, present) if done else weights
        tracks = _descend(system, tracks, weights, steps)
    return [tracks]


def _weights(source_power: Tensor, present: Tensor) -> Tensor:
    """For a power whose mean is about one."""
    return present / (source_power + POWER_FLOOR)


def _descend(system: PredictionSystem, tracks: Tensor, weights: Tensor, steps: int) -> Tensor:
    """Conjugate gradients on each row's weighted energy. The filters themselves are never needed."""
    weights = torch.stack([weights, weights], -1).flatten(-2)
    parts, direction, before = _parts(tracks), torch.zeros_like(system.used.mT), weights.new_ones(())
    for _ in range(steps):
        pull = system.correlate(_whole(parts * weights))
        step = system.solve(pull)
        size = (pull.mT * step).real.sum(-1, keepdim=True)
        direction, before = step + size / (before + CONVERGED) * direction, size
        change = _parts(system.predict(direction))
        # An exact line search, so that rounding in a singular system cannot make things worse.
        slope = (pull.mT * direction).real.sum(-1, keepdim=True)
        curvature = (change * change * weights).sum(-1, keepdim=True)
        parts = torch.addcmul(parts, change, slope / (curvature + CONVERGED), value=-1)
    return _whole(parts)


def _parts(values: Tensor) -> Tensor:
    """Real and imaginary parts side by side, on which real arithmetic is quickest."""
    return torch.view_as_real(values).flatten(-2)


def _whole(parts: Tensor) -> Tensor:
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))
