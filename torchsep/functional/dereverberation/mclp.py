"""Bayram and Bulek's Algorithm 1: the reweighted l1 residual of linear prediction, by Douglas-Rachford splitting."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.dereverberation.prediction import (
    Decorrelation,
    Design,
    Factored,
    Factors,
    PredictionSystem,
    affordable_taps,
    longest_filter,
    past_frames,
    toeplitz_system,
    usable_taps,
    weighted_system,
)
from torchsep.functional.support.band_blocks import Section, map_bands, map_sections, swap_bands
from torchsep.functional.support.levels import band_level, point_power, sounding_frames
from torchsep.functional.support.linalg import divided, nonzero, power, summed_power
from torchsep.functional.support.precision import full_precision


class Schedule(NamedTuple):
    iterations: int
    reweight_every: int  # the paper's M
    tolerance: float


class Penalty(NamedTuple):
    """The weighted l1 norm. Its tensors are (band, channel or 1, frame)."""

    limits: Tensor  # the paper's alpha, times any weights of the caller's; zero in silence
    epsilon: float
    grouped: bool
    stress: Tensor | None  # the weights that the system gives the frames

    def magnitude(self, values: Tensor) -> Tensor:
        powers = summed_power(values).div_(values.shape[1]) if self.grouped else power(values)
        return (powers if self.stress is None else powers * self.stress).add_(1e-12).sqrt()

    def thresholds(self, magnitude: Tensor) -> Tensor:
        """Alpha times the weights."""
        return self.limits * self.epsilon / (self.epsilon + magnitude)

    def stressed(self, values: Tensor) -> Tensor:
        return values if self.stress is None else values * self.stress


class Iterate(NamedTuple):
    filters: Tensor | None  # the paper's u; None for zero
    residual: Tensor  # y - X u
    clipped: Tensor | None  # z - soft(z): what the threshold takes off z; None for nothing
    thresholds: Tensor
    pull: Tensor  # X^H times what the next step is to explain


def douglas_rachford(system: PredictionSystem, penalty: Penalty, schedule: Schedule, start: Iterate) -> Tensor:
    """The filters. The paper's iteration with lambda = 1/2, in increments, which suit float32."""
    filters, residual, clipped, thresholds, pull = start
    checked = residual
    for done in range(1, schedule.iterations + 1):
        step = system.solve(pull)  # project onto z = y - X u
        filters = step if filters is None else filters + step
        if done == schedule.iterations:
            break
        residual = residual.baddbmm(step, system.past, alpha=-1)
        z = residual if clipped is None else residual + clipped
        size = penalty.magnitude(z)
        if done % schedule.reweight_every == 0:
            thresholds = penalty.thresholds((size - thresholds).clamp(min=0))  # weights from soft(z)
            system, checked = _without_settled(system, residual, checked, penalty, schedule.tolerance), residual
            if schedule.tolerance and not system.used.any():
                break
        previous, clipped = clipped, _clip(z, size, thresholds)  # the soft threshold
        reflection = clipped if previous is None else clipped.sub(previous, alpha=0.5)  # or rather half of it
        pull = 2 * system.correlate(penalty.stressed(reflection))
    assert filters is not None
    return filters


def cold_start(system: PredictionSystem, penalty: Penalty, bands: Tensor, correlations: Tensor | None) -> Iterate:
    """From z = 0 and u = 0. `correlations` is X^H bands, if that is at hand."""
    pull = system.correlate(penalty.stressed(bands)) if correlations is None else correlations
    return Iterate(None, bands, None, penalty.limits, pull)


def warm_start(system: PredictionSystem, penalty: Penalty, bands: Tensor, filters: Tensor) -> Iterate:
    residual = bands - system.predict(filters)
    size = penalty.magnitude(residual)
    thresholds = penalty.thresholds(size)
    clipped = _clip(residual, size, thresholds)
    return Iterate(filters, residual, clipped, thresholds, system.correlate(penalty.stressed(clipped)))


def _clip(values: Tensor, magnitude: Tensor, thresholds: Tensor) -> Tensor:
    return values * (thresholds / magnitude).clamp(max=1)


def _without_settled(
    system: PredictionSystem, residual: Tensor, before: Tensor, penalty: Penalty, tolerance: float
) -> PredictionSystem:
    """A band that has settled takes no more steps, whichever bands share its block."""
    if not tolerance:
        return system
    counts = penalty.limits.amax(1, keepdim=True) > 0
    change, energy = ((summed_power(x) * counts).sum(-1, True) for x in (residual - before, residual))
    return system._replace(used=system.used * (change > tolerance**2 * energy))


LOADING = 1e-5
PLAIN_LOADING = 1.6e-3  # without weights; it is the paper's I + X^H X for 10 s
FEW_FRAMES = 12  # for each coefficient
HIGHEST_FLOOR, LEAST_POWER = 0.5, 0.6  # of a band's mean power; the latter once the frames are weighted


class _Run(NamedTuple):
    """Neighbouring bands that are fitted alike."""

    first: int
    bands: int
    taps: int  # at most
    step: int  # between the frames that the fit sees
    used: Tensor  # (..., 1, coefficient, 1): one for each that an item has frames enough for

    def coefficients(self) -> Tensor:
        """How many each band uses: (..., band, 1)."""
        return self.used.expand(*self.used.shape[:-3], self.bands, -1, -1).sum(-2)


class _Settings(NamedTuple):
    longest: int  # in taps
    delay: int
    step: int
    epsilon: float
    grouped: bool
    weighted: bool
    gives_factor: bool


@full_precision
def mclp(
    spectrum: Tensor,
    *,
    taps: int = 10,
    coefficients: int | None = None,
    delay: int = 2,
    iterations: int = 4,
    threshold: float = 0.5,
    reweight_every: int = 1,
    epsilon: float = 1.0,
    grouped: bool = True,
    tolerance: float = 0.0,
    frames_per_coefficient: float = 5.0,
    halve_taps_from: int | None = None,
    power_floor: float | None = None,
    halve_frames_from: int | None = None,
    weights: Tensor | None = None,
    filters: Tensor | None = None,
    _factors: Factors | None = None,
) -> tuple[Tensor, Tensor]:
    """Remove from every channel what the past of all channels predicts.

    Args:
        spectrum: (..., channel, freq, frame).
        taps: the longest filter, in frames (the paper's L).
        coefficients: if given, the most taps times channels, which bounds the cost for any array.
        delay: frames between a target and its newest predictor (d).
        iterations: the most Douglas-Rachford steps. The relaxation (lambda) is one half.
        threshold: the soft threshold (alpha), for a band scaled to unit RMS.
        reweight_every: steps between updates of the l1 weights (M).
        epsilon: a weight is epsilon / (epsilon + magnitude).
        grouped: threshold the channels of a frame together.
        tolerance: a band stops once its residual changes by less than this share between two
            reweightings. Any value above zero reads from the device.
        frames_per_coefficient: an item's filter shortens until it has this many sounding frames
            for each coefficient.
        halve_taps_from: the band from which filters are half as long; high bands decay sooner.
        power_floor: if given, each frame is first divided by the root of its own power plus a floor:
            this factor times the square of the band's geometric mean power. The first step is then
            WPE's, and not least squares, which predicts the voice itself. That costs a full product
            for X^H X, and saves most of the steps.
        halve_frames_from: the band from which filters are fitted to every second frame alone. Frames that
            overlap by three quarters say much the same as their neighbours.
        weights: (..., channel or 1, freq, frame), factors on the l1 weights.
        filters: a start, as returned by an earlier call.
        _factors: not public. It is filled with the weighted systems' factors.

    Returns:
        The residual, shaped like `spectrum`, and the filters (..., freq, reference, tap, channel):
        residual[r, t] = spectrum[r, t] - sum of filters[r, l, c] * spectrum[c, t - delay - l].
    """
    channels, bands, frames = spectrum.shape[-3:]
    taps = affordable_taps(taps, coefficients, channels)
    powers = point_power(spectrum)
    sounding = sounding_frames(powers)
    mean = band_level(powers, sounding)
    level = (mean / channels).sqrt()
    longest = longest_filter(frames, channels, taps, frames_per_coefficient)
    limits = threshold * (sounding if weights is None else sounding * weights)
    limits = limits.expand(*limits.shape[:-2], bands, -1)
    starts = [] if filters is None else [_as_rows(filters.to(spectrum.dtype), longest)]
    schedule = Schedule(iterations, reweight_every, tolerance)

    runs = []
    short, sparse = (bands if band is None else min(band, bands) for band in (halve_taps_from, halve_frames_from))
    for first, end in pairwise(sorted({0, short, sparse, bands})):
        most_taps, step = taps if first < short else max(1, taps // 2), 1 if first < sparse else 2
        used = usable_taps(sounding, channels, most_taps, step * frames_per_coefficient)[1]
        runs.append(_Run(first, end - first, most_taps, step, used))

    stress = sounding.expand_as(powers)
    if power_floor is not None:
        # Frames of no weight stay out of the system too.
        counted = sounding if weights is None else limits.amax(-3, keepdim=True).sign()
        sizes = torch.cat([run.coefficients() for run in runs], -2).unsqueeze(-3)
        stress = _stress(powers / mean, counted, sizes, power_floor)

    def section(run: _Run) -> Section:
        own, own_level, own_stress, own_limits = (
            swap_bands(x.narrow(-2, run.first, run.bands)) for x in (spectrum, level, stress, limits)
        )
        keep = None if _factors is None or power_floor is None else partial(_keep, _factors, run, delay)
        settings = _Settings(longest, delay, run.step, epsilon, grouped, power_floor is not None, keep is not None)
        inputs = [own, own_level, sounding, own_stress[..., :: run.step], own_limits[..., :: run.step], run.used]
        inputs += [start.narrow(-3, run.first, run.bands) for start in starts]
        size = run.used.shape[-2]
        values_per_band = (size + channels * (delay + 6)) * frames + 3 * size**2
        return Section(partial(_fit_bands, schedule, settings), inputs, values_per_band, keep)

    residual, rows = map_sections([section(run) for run in runs])
    return swap_bands(residual), rows.unflatten(-1, (longest, channels)).flip(-2)


def apply_filters(spectrum: Tensor, filters: Tensor, delay: int) -> Tensor:
    """The residual that `filters` from `mclp` leave of `spectrum`."""
    taps = filters.shape[-2]

    def subtract(bands: Tensor, rows: Tensor) -> list[Tensor]:
        return [torch.baddbmm(bands, rows, past_frames(bands, taps, delay), alpha=-1)]

    size = spectrum.shape[-3] * spectrum.shape[-1] * (taps + 2)
    return swap_bands(map_bands(subtract, [swap_bands(spectrum), _as_rows(filters, taps)], values_per_band=size)[0])


def _keep(factors: Factors, run: _Run, delay: int, whitening: Tensor) -> None:
    factors[Design(run.first, run.bands, run.taps, delay)] = Factored(whitening, run.used)


def _as_rows(filters: Tensor, taps: int) -> Tensor:
    """Filters cut or padded to `taps`, in the order of `past_frames`."""
    return pad(filters, (0, 0, 0, taps - filters.shape[-2])).flip(-2).flatten(-2)


def _fit_bands(
    schedule: Schedule,
    settings: _Settings,
    bands: Tensor,
    level: Tensor,
    sounding: Tensor,
    stress: Tensor,
    limits: Tensor,
    used: Tensor,
    filters: Tensor | None = None,
) -> list[Tensor]:
    """Set Algorithm 1 up for (band, channel, frame). `stress` and `limits` are for the frames that the fit sees."""
    longest, delay, step, epsilon, grouped, weighted, gives_factor = settings
    size, channels = used.shape[1], bands.shape[1]
    taps, unused = size // channels, longest * channels - size
    given = None if filters is None else filters.narrow(-1, unused, size) * used.mT
    decorrelation = Decorrelation.of(bands) if weighted or step > 1 else None
    if decorrelation is not None:
        # The weights bring each band to unit power, which spares a pass over it.
        past, stress = decorrelation.past_frames(bands, taps, delay), stress / level.square()
        loading = LOADING if weighted else PLAIN_LOADING
        system = weighted_system(past[..., ::step].contiguous(), decorrelation, stress, used, loading)
        penalty, correlations, scale = Penalty(limits, epsilon, grouped, stress), None, sounding
        given = None if given is None else decorrelation.from_microphones(given)
    else:
        bands = bands * level.reciprocal()
        system, correlations = toeplitz_system(bands, sounding, used, taps, delay)
        past, penalty, scale = system.past, Penalty(limits, epsilon, grouped, None), level * sounding
    fitted = bands[..., ::step].contiguous()
    if given is None:
        start = cold_start(system, penalty, fitted, correlations)
    else:
        start = warm_start(system, penalty, fitted, given)
    filters = douglas_rachford(system, penalty, schedule, start)
    residual = torch.baddbmm(bands, filters, past, alpha=-1).mul_(scale)
    if decorrelation is None:
        return [residual, pad(filters, (unused, 0))]
    results = [residual, pad(decorrelation.for_microphones(filters), (unused, 0))]
    return [*results, divided(decorrelation.for_microphones(system.whitening), level)] if gives_factor else results


def _stress(powers: Tensor, sounding: Tensor, coefficients: Tensor, floor: float) -> Tensor:
    """The inverse of each frame's power. The more a room fills the pauses, the less that power says of the voice."""
    frames = sounding.sum(-1, keepdim=True).clamp(min=1)
    logs = ((powers + 1e-6).log() * sounding).sum(-1, keepdim=True) / frames
    floors = (floor * (2 * logs).exp()).clamp(max=HIGHEST_FLOOR) + 1e-4
    # With many frames for each coefficient, least squares hardly predicts the voice, and weights only stress noise.
    exponent = (-FEW_FRAMES * coefficients / frames).clamp(min=-1)
    stress = ((powers + floors).log() * exponent).exp() * sounding  # quicker than a power
    # Else a high floor would put every frame below the threshold, which is least squares again.
    return stress / (nonzero((stress * powers).sum(-1, keepdim=True)) / (LEAST_POWER * frames)).clamp(max=1)
