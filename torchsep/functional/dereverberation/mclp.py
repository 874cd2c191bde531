"""Multichannel linear prediction (MCLP): Bayram and Bulek's Algorithm 1, for each band.

The rows of X hold the past frames of all channels. The filter u minimises a reweighted l1 norm of the residual y - X u,
by Douglas-Rachford splitting. With soft(z, t), which shortens z by t, each iteration is

    u <- u + (X^H X)^-1 X^H (2 c - c_before)      at first, y in place of the bracket
    z <- y - X u + c
    w <- epsilon / (epsilon + |soft(z, alpha w)|)  every M iterations
    c <- z - soft(z, alpha w)
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.dereverberation.prediction import (
    Decorrelation,
    Design,
    Factored,
    Factors,
    Microphones,
    PredictionSystem,
    affordable_taps,
    longest_filter,
    past_frames,
    toeplitz_system,
    usable_taps,
    weighted_system,
)
from torchsep.functional.support.band_blocks import join_bands, map_bands, swap_bands
from torchsep.functional.support.levels import band_level, point_power, sounding_frames
from torchsep.functional.support.linalg import divided, nonzero, power, summed_power
from torchsep.functional.support.precision import full_precision

FEW_FRAMES = 12  # for each coefficient
HIGHEST_FLOOR, LEAST_POWER = 0.5, 0.6  # of a band's mean power; the latter once the frames are weighted


@dataclass(frozen=True)
class Settings:
    """Those of `mclp`."""

    taps: int = 10
    coefficients: int | None = None
    delay: int = 2
    iterations: int = 4
    threshold: float = 0.5
    reweight_every: int = 1
    epsilon: float = 1.0
    grouped: bool = True
    tolerance: float = 0.0
    frames_per_coefficient: float = 5.0
    halve_taps_from: int | None = None
    power_floor: float | None = None
    halve_frames_from: int | None = None


class Prediction(NamedTuple):
    """What `mclp` returns, and the factors of X^H X, which a second prediction from the same frames can use again."""

    dry: Tensor
    filters: Tensor | None = None
    factors: Factors | None = None


def mclp(spectrum: Tensor, *, weights: Tensor | None = None, **settings: Any) -> tuple[Tensor, Tensor]:
    """Remove from every channel what the past of all channels predicts.

    Args:
        spectrum: (..., channel, freq, frame).
        weights: (..., channel or 1, freq, frame), factors on the l1 weights.
        taps (10): the longest filter, in frames (the paper's L).
        coefficients (None): the most taps times channels, which bounds the cost for any array.
        delay (2): frames between a target and its newest predictor (d).
        iterations (4): the most Douglas-Rachford steps. The relaxation (lambda) is one half.
        threshold (0.5): the soft threshold (alpha), for a band scaled to unit RMS.
        reweight_every (1): steps between updates of the l1 weights (M).
        epsilon (1.0): a weight is epsilon / (epsilon + magnitude).
        grouped (True): threshold the channels of a frame together.
        tolerance (0.0): a band stops once its residual changes by less than this share between two
            reweightings. Any value above zero reads from the device.
        frames_per_coefficient (5.0): an item's filter shortens until it has this many sounding frames
            for each coefficient.
        halve_taps_from (None): the band from which filters are half as long; high bands decay sooner.
        power_floor (None): if given, each frame is first divided by the root of its own power plus a floor:
            this factor times the square of the band's geometric mean power. The first step is then
            WPE's, and not least squares, which predicts the voice itself. That costs a full product
            for X^H X, and saves most of the steps.
        halve_frames_from (None): the band from which filters are fitted to every second frame alone. Frames that
            overlap by three quarters say much the same as their neighbours.

    Returns:
        The residual, shaped like `spectrum`, and the filters (..., freq, reference, tap, channel):
        residual[r, t] = spectrum[r, t] - sum of filters[r, l, c] * spectrum[c, t - delay - l].
    """
    dry, filters, _ = fit_mclp(spectrum, Settings(**settings), weights)
    assert filters is not None
    return dry, filters


class _Run(NamedTuple):
    """Neighbouring bands that are fitted alike."""

    design: Design
    frame_step: int  # between the frames that the fit sees
    used: Tensor  # (..., 1, coefficient, 1): one for each that an item has frames enough for

    def of(self, values: Tensor) -> Tensor:
        """This run's bands of (..., rows, freq, frame), as (..., band, rows, frame)."""
        return swap_bands(values.narrow(-2, self.design.first, self.design.bands))


@full_precision
def fit_mclp(spectrum: Tensor, settings: Settings, weights: Tensor | None, keep_factors: bool = False) -> Prediction:
    channels, bands, frames = spectrum.shape[-3:]
    powers = point_power(spectrum)
    sounding = sounding_frames(powers)
    mean_power = band_level(powers, sounding)
    thresholds = settings.threshold * (sounding if weights is None else sounding * weights)
    thresholds = thresholds.expand(*thresholds.shape[:-2], bands, -1)
    runs = _runs(settings, channels, bands, sounding)

    frame_weights = sounding.expand_as(powers)
    if settings.power_floor is not None:
        counted = sounding if weights is None else thresholds.amax(-3, keepdim=True).sign()
        sizes = [run.used.sum(-2).expand(*run.used.shape[:-3], run.design.bands, 1) for run in runs]
        frame_weights = _inverse_power(powers / mean_power, counted, torch.cat(sizes, -2), settings.power_floor)

    longest = longest_filter(frames, channels, runs[0].design.taps, settings.frames_per_coefficient)
    level, residuals, filters, factors = (mean_power / channels).sqrt(), [], [], Factors()
    for run in runs:
        size, step = run.used.shape[-2], run.frame_step
        fitted = (run.of(x)[..., ::step] for x in (frame_weights, thresholds))
        residual, rows, *factor = map_bands(
            partial(_fit_bands, settings, step, keep_factors and settings.power_floor is not None),
            [run.of(spectrum), run.of(level), sounding, *fitted, run.used],
            values_per_band=(size + channels * (settings.delay + 6)) * frames + 3 * size**2,
        )
        residuals.append(residual)
        filters.append(pad(rows, (longest * channels - size, 0)))
        if factor:
            factors[run.design] = Factored(factor[0], run.used)
    by_tap = join_bands(filters).unflatten(-1, (longest, channels)).flip(-2)
    return Prediction(swap_bands(join_bands(residuals)), by_tap, factors)


def _runs(settings: Settings, channels: int, bands: int, sounding: Tensor) -> list[_Run]:
    taps, runs = affordable_taps(settings.taps, settings.coefficients, channels), []
    short, sparse = (
        bands if x is None else min(x, bands) for x in (settings.halve_taps_from, settings.halve_frames_from)
    )
    for first, end in pairwise(sorted({0, short, sparse, bands})):
        own_taps, step = taps if first < short else max(1, taps // 2), 1 if first < sparse else 2
        used = usable_taps(sounding, channels, own_taps, step * settings.frames_per_coefficient)
        runs.append(_Run(Design(first, end - first, own_taps, settings.delay), step, used))
    return runs


def _inverse_power(powers: Tensor, sounding: Tensor, coefficients: Tensor, floor: float) -> Tensor:
    """WPE's weight for each frame. The more a room fills the pauses, the less a frame's power says of the voice."""
    frames = sounding.sum(-1, keepdim=True).clamp(min=1)
    mean_log = ((powers + 1e-6).log() * sounding).sum(-1, keepdim=True) / frames
    floors = (floor * (2 * mean_log).exp()).clamp(max=HIGHEST_FLOOR) + 1e-4
    # With many frames for each coefficient, least squares hardly predicts the voice, and weights only favour noise.
    exponent = (-FEW_FRAMES * coefficients.unsqueeze(-3) / frames).clamp(min=-1)
    weights = ((powers + floors).log() * exponent).exp() * sounding  # quicker than a power
    # Else a high floor would put every frame below the threshold, which is least squares again.
    return weights / (nonzero((weights * powers).sum(-1, keepdim=True)) / (LEAST_POWER * frames)).clamp(max=1)


def _fit_bands(
    settings: Settings,
    step: int,
    gives_factor: bool,
    bands: Tensor,
    level: Tensor,
    sounding: Tensor,
    frame_weights: Tensor,
    thresholds: Tensor,
    used: Tensor,
) -> list[Tensor]:
    """The residual of (band, channel, frame), and the filters. The fit sees frames that are a `step` apart."""
    taps = used.shape[1] // bands.shape[1]
    if settings.power_floor is None and step == 1:  # as in the paper: X^H X is then nearly Toeplitz, and quick to build
        bands = divided(bands, level)
        system = toeplitz_system(bands, sounding, used, taps, settings.delay)
        filters = _douglas_rachford(system, bands, thresholds, settings)
        return [system.residual(bands, filters) * (level * sounding), filters]

    decorrelation = Decorrelation.of(bands) if step == 1 else Microphones()
    past = decorrelation.past_frames(bands, taps, settings.delay)
    # The weights bring each band to unit power, which spares a pass over it.
    system = weighted_system(past[..., ::step].contiguous(), decorrelation, frame_weights / level.square(), used)
    filters = _douglas_rachford(system, bands[..., ::step].contiguous(), thresholds, settings)
    results = [
        system._replace(past=past).residual(bands, filters).mul_(sounding),
        decorrelation.for_microphones(filters),
    ]
    return [*results, divided(decorrelation.for_microphones(system.whitening), level)] if gives_factor else results


def _douglas_rachford(system: PredictionSystem, y: Tensor, alpha: Tensor, settings: Settings) -> Tensor:
    """The filters for y (band, channel, frame). They are found in increments, which suits float32."""
    filters = step = system.fit(y)
    residual = checked = y
    thresholds, clipped = alpha, None
    for done in range(1, settings.iterations):
        residual = system.residual(residual, step)
        z = residual if clipped is None else residual + clipped
        magnitude = _magnitude(z, system.weights, settings.grouped)
        if done % settings.reweight_every == 0:
            thresholds = alpha * settings.epsilon / (settings.epsilon + (magnitude - thresholds).relu())
            if settings.tolerance:
                system, checked = _without_settled(system, residual, checked, alpha, settings.tolerance), residual
                if not system.used.any():
                    break
        before, clipped = clipped, z * (thresholds / magnitude).clamp(max=1)
        step = 2 * system.fit(clipped if before is None else clipped - before / 2)
        filters = filters + step
    return filters


def _magnitude(z: Tensor, frame_weights: Tensor | None, grouped: bool) -> Tensor:
    powers = summed_power(z) / z.shape[1] if grouped else power(z)
    return ((powers if frame_weights is None else powers * frame_weights) + 1e-12).sqrt()


def _without_settled(
    system: PredictionSystem, residual: Tensor, before: Tensor, alpha: Tensor, tolerance: float
) -> PredictionSystem:
    """A band that has settled takes no more steps, whichever bands share its block."""
    counts = alpha.amax(1, keepdim=True) > 0
    change, energy = ((summed_power(x) * counts).sum(-1, True) for x in (residual - before, residual))
    return system._replace(used=system.used * (change > tolerance**2 * energy))


def apply_filters(spectrum: Tensor, filters: Tensor, delay: int) -> Tensor:
    """The residual that `filters` from `mclp` leave of `spectrum`."""
    taps = filters.shape[-2]

    def subtract(bands: Tensor, rows: Tensor) -> list[Tensor]:
        return [bands - rows @ past_frames(bands, taps, delay)]

    inputs = [swap_bands(spectrum), filters.flip(-2).flatten(-2)]
    return swap_bands(
        map_bands(subtract, inputs, values_per_band=spectrum.shape[-3] * spectrum.shape[-1] * (taps + 2))[0]
    )
