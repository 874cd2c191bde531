"""Takes out of each talker's track what the microphones' past still predicts of it.

This is weighted prediction error (WPE; Nakatani and others) with one output for each talker. For the track s, the
talker's power p and the past frames X:

    g = argmin of the sum over frames of |s - X g|^2 / p
    s <- s - X g

Conjugate gradients solve it, preconditioned by one factor of X^H X that all talkers and rounds share, so renewing p
costs next to nothing. The factor that MCLP has made of the same frames serves as well as one with the talkers' weights.
"""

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
    past_frames,
    usable_taps,
    weighted_system,
)
from torchsep.functional.support.band_blocks import join_bands, map_bands, swap_bands
from torchsep.functional.support.levels import band_level, point_power, sounding_frames
from torchsep.functional.support.linalg import (
    divided,
    factorise,
    from_real_parts,
    identity,
    nonzero,
    power,
    real_parts,
    row_norms,
    solve,
    trace,
    weighted_gram,
)
from torchsep.functional.support.precision import full_precision
from torchsep.functional.support.smoothing import moving_average, moving_sum, ramp

POWER_FLOOR = 1e-2
PRESENCE_FRAMES = 63
NEIGHBOURS = 0.5  # the say that the bands on either side have in a point's power
CONVERGED = 1e-6  # in weighted energy, of which a frame has about one
CROSSTALK_LOADING = 1e-3
MOST_CROSSTALK = 0.2  # of a band's energy


class Effort(NamedTuple):
    rounds: int  # each renews the weights
    steps: int  # of conjugate gradients in each round
    frame_step: int = 1  # between the frames that the preconditioner sees, if MCLP left none


LOW_BANDS, HIGH_BANDS = Effort(3, 4), Effort(1, 2, frame_step=2)
WITHIN_TURNS = Effort(2, 3)  # a short turn has few frames, to which more steps would fit the voice itself


class _Bands(NamedTuple):
    """A run of bands. Each field is (..., band, rows, frame or 1)."""

    microphones: Tensor
    loudness: Tensor  # their mean power
    tracks: Tensor  # at unit power
    levels: Tensor  # the power that the tracks were divided by
    shares: Tensor  # the talker's part of a track's power
    present: Tensor


@full_precision
def weighted_prediction(
    spectrum: Tensor,
    tracks: Tensor,
    source_power: Tensor,
    activity: Tensor | None = None,
    *,
    taps: int = 10,
    coefficients: int | None = None,
    delay: int = 2,
    frames_per_coefficient: float = 5.0,
    halve_taps_from: int | None = None,
    factors: Factors | None = None,
) -> Tensor:
    """Dereverberate each talker's track by a filter of its own.

    A filter fitted mostly where one talker is quiet cannot cancel that talker's direct sound, which one filter for
    all talkers does to each of them a little.

    Args:
        spectrum: the reverberant input, (..., channel, freq, frame).
        tracks: a beamformer's outputs, (..., source, freq, frame).
        source_power: the talker's part of each track's power, shaped like `tracks`.
        activity: (..., source, frame). If given, a talker's filter is fitted to their own turns.
        taps, coefficients, delay, frames_per_coefficient, halve_taps_from: as in `mclp`.
        factors: from `MCLP.fit` on this very spectrum. Those of filters as long as these spare a factorisation.

    Returns:
        `tracks`, less their prediction.
    """
    channels, bands = spectrum.shape[-3:-1]
    powers = point_power(spectrum)
    sounding = sounding_frames(powers)
    taps, levels = affordable_taps(taps, coefficients, channels), nonzero(band_level(source_power, sounding))
    present = presence(source_power, sounding) * (1 if activity is None else activity.unsqueeze(-2))
    split = bands if halve_taps_from is None else min(bands, halve_taps_from)
    efforts = {
        Design(0, split, taps, delay): LOW_BANDS if activity is None else WITHIN_TURNS,
        Design(split, bands - split, max(1, taps // 2), delay): HIGH_BANDS,
    }
    wholes, parts = (tracks, spectrum, band_level(powers, sounding), source_power, levels), []
    for design, effort in efforts.items():
        if not design.bands:
            continue
        own, heard, loudness, wanted, level = (swap_bands(x.narrow(-2, design.first, design.bands)) for x in wholes)
        run = _Bands(
            heard, loudness, divided(own, level.sqrt()), level, wanted / nonzero(power(own)), swap_bands(present)
        )
        if (factored := (factors or {}).get(design)) is None:
            used = usable_taps(sounding, channels, design.taps, frames_per_coefficient)
            factored = _factored(run, used, delay, effort.frame_step)
        parts.append(_refine(run, factored, delay, effort) * (level.sqrt() * sounding))
    return swap_bands(join_bands(parts))


def presence(source_power: Tensor, sounding: Tensor) -> Tensor:
    """Small in a talker's long pauses, where a filter would learn only the other talkers' reverberation."""
    loudness = moving_average(source_power.sum(-2, keepdim=True), PRESENCE_FRAMES, -1) * sounding
    return (loudness / (0.3 * band_level(loudness, sounding))).clamp(0.02, 1) * sounding


def _inverse_power(run: _Bands, tracks: Tensor) -> Tensor:
    """1 / p. One point's own power is a noisy guess, which its neighbours steady."""
    own = power(tracks) * run.shares
    around = moving_sum(own * run.levels, 3, -3) / moving_sum(run.levels, 3, -3)
    return run.present / (torch.lerp(own, around, NEIGHBOURS) + POWER_FLOOR)


def _factored(run: _Bands, used: Tensor, delay: int, step: int) -> Factored:
    """With the mean of the talkers' weights."""
    size, (channels, frames) = used.shape[-2], run.microphones.shape[-2:]

    def factor(microphones: Tensor, loudness: Tensor, weights: Tensor, used: Tensor) -> list[Tensor]:
        decorrelation = Decorrelation.of(microphones)
        past = decorrelation.past_frames(microphones, size // channels, delay)[..., ::step]
        system = weighted_system(past, decorrelation, weights[..., ::step] * (step / loudness), used)
        return [divided(decorrelation.for_microphones(system.whitening), loudness.sqrt())]

    weights = _inverse_power(run, run.tracks)
    shared = (weights / nonzero(weights.sum(-1, keepdim=True))).sum(-2, keepdim=True)
    inputs = [run.microphones, run.loudness, shared * (run.present > 0).sum(-1, True).amax(-2, True), used]
    return Factored(map_bands(factor, inputs, values_per_band=2 * size * (frames + size))[0], used)


def _refine(run: _Bands, factored: Factored, delay: int, effort: Effort) -> Tensor:
    size, channels, (sources, frames) = factored.used.shape[-2], run.microphones.shape[-2], run.tracks.shape[-2:]

    def descend(microphones: Tensor, inverse: Tensor, used: Tensor, tracks: Tensor, weights: Tensor) -> list[Tensor]:
        system = PredictionSystem(past_frames(microphones, size // channels, delay), inverse, used)
        return [_conjugate_gradients(system, tracks, weights, effort.steps)]

    tracks = run.tracks
    for _ in range(effort.rounds):
        weights = _inverse_power(run, tracks)
        inputs = [run.microphones, *factored, tracks, weights]
        (tracks,) = map_bands(descend, inputs, values_per_band=(size + 8 * sources) * frames)
        if sources > 1 and effort.rounds > 1:
            values = (2 * sources + 6) * sources * frames
            (tracks,) = map_bands(cancel_crosstalk, [tracks, weights], values_per_band=values)
    return tracks


def _conjugate_gradients(system: PredictionSystem, tracks: Tensor, weights: Tensor, steps: int) -> Tensor:
    """Lower each row's weighted energy. The filters themselves are never needed."""
    weights = torch.stack([weights, weights], -1).flatten(-2)
    residual, direction, before = real_parts(tracks), None, weights.new_ones(())
    for _ in range(steps):
        gradient = system.correlate(from_real_parts(residual * weights))
        step = system.solve(gradient)
        size = (gradient * step).real.sum(-1, keepdim=True)
        direction = step if direction is None else step + size / before * direction
        before = size + CONVERGED
        # An exact line search, so that rounding in a singular system cannot make things worse.
        change = real_parts(system.predict(direction))
        slope = (gradient * direction).real.sum(-1, keepdim=True)
        curvature = (change * change * weights).sum(-1, keepdim=True)
        residual = residual - slope / (curvature + CONVERGED) * change
    return from_real_parts(residual)


def cancel_crosstalk(tracks: Tensor, weights: Tensor) -> list[Tensor]:
    """Take out of each track what the others explain of it, as a step of independent vector analysis does.

    That is weighted least squares on the others' present and last frames. Both tensors are (band, source, frame).
    """
    count = tracks.shape[1]
    regressors = torch.cat([tracks, pad(tracks, (1, -1))], 1)
    is_other = (1 - identity(count, weights)).repeat(1, 2).unsqueeze(-1)  # (source, regressor, 1)
    sums = weighted_gram(regressors, weights) * is_other
    gram, correlations = sums * is_other.mT, sums.narrow(-1, 0, count).diagonal(dim1=1, dim2=3).mT.unsqueeze(-1)
    filters = solve(factorise(gram, CROSSTALK_LOADING * trace(gram).clamp(min=1) / count), correlations)
    leak = filters.squeeze(-1).conj() @ regressors
    # Where the beams could not tell the talkers apart, the others explain the voice itself, and it must stay.
    removed = row_norms(leak).square() / nonzero(row_norms(tracks).square())
    return [tracks - leak * ramp(removed, MOST_CROSSTALK, MOST_CROSSTALK / 2)]
