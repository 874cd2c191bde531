"""Takes out of each talker's track what the microphones' past still predicts of it.

This is weighted prediction error (WPE; Nakatani and others) with one output for each talker. Conjugate gradients
solve it, preconditioned by one factor that all talkers and rounds share, so renewing the weights costs next to nothing.
The factor that MCLP has made of the same frames serves as well as one with the talkers' own weights.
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
from torchsep.functional.dereverberation.weighted_prediction import LOADING, presence
from torchsep.functional.support.band_blocks import map_bands, swap_bands
from torchsep.functional.support.levels import band_level, point_power, sounding_frames
from torchsep.functional.support.linalg import (
    divided,
    factorise,
    nonzero,
    power,
    real_parts,
    row_norms,
    solve,
    trace,
    weighted_gram,
)
from torchsep.functional.support.precision import full_precision
from torchsep.functional.support.smoothing import moving_sum
from torchsep.functional.support.tables import table

POWER_FLOOR = 1e-2
NEIGHBOURS = 0.5  # the say that the bands on either side have in a point's power
CONVERGED = 1e-6  # in weighted energy, of which a frame has about one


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
def track_prediction(
    spectrum: Tensor,
    tracks: Tensor,
    source_power: Tensor,
    activity: Tensor | None = None,
    factors: Factors | None = None,
    *,
    taps: int,
    coefficients: int | None,
    delay: int,
    frames_per_coefficient: float,
    halve_taps_from: int,
) -> Tensor:
    """`tracks` (..., source, freq, frame), less their prediction from the reverberant `spectrum`.

    `source_power` is the talker's part of each track's power. With `activity` (..., source, frame), a talker's filter
    is fitted to their own turns. The settings are those of `mclp`, and `factors` what it left of this spectrum.
    """
    channels, bands = spectrum.shape[-3:-1]
    powers = point_power(spectrum)
    sounding = sounding_frames(powers)
    taps, levels = affordable_taps(taps, coefficients, channels), nonzero(band_level(source_power, sounding))
    present = presence(source_power, sounding) * (1 if activity is None else activity.unsqueeze(-2))
    low, split = LOW_BANDS if activity is None else WITHIN_TURNS, min(bands, halve_taps_from)
    wholes, parts = (tracks, spectrum, band_level(powers, sounding), source_power, levels), []
    designs = Design(0, split, taps, delay), Design(split, bands - split, max(1, taps // 2), delay)
    for design, effort in zip(designs, (low, HIGH_BANDS), strict=True):
        own, heard, loudness, wanted, level = (swap_bands(x.narrow(-2, design.first, design.bands)) for x in wholes)
        if design.bands:
            scale, shares = level.sqrt(), wanted / nonzero(power(own))
            run = _Bands(heard, loudness, divided(own, scale), level, shares, swap_bands(present))
            if (factored := (factors or {}).get(design)) is None:
                used = usable_taps(sounding, channels, design.taps, frames_per_coefficient)[1]
                factored = _factored(run, used, delay, effort.frame_step)
            own = _refine(run, factored, delay, effort) * (scale * sounding)
        parts.append(own)
    return swap_bands(torch.cat(parts, -3))


def _factored(run: _Bands, used: Tensor, delay: int, step: int) -> Factored:
    """With the mean of the talkers' weights."""
    size, (channels, frames) = used.shape[-2], run.microphones.shape[-2:]

    def factor(microphones: Tensor, loudness: Tensor, weights: Tensor, used: Tensor) -> list[Tensor]:
        decorrelation = Decorrelation.of(microphones)
        past = decorrelation.past_frames(microphones, size // channels, delay)[..., ::step]
        system = weighted_system(past, decorrelation, weights[..., ::step] * (step / loudness), used, LOADING)
        return [divided(decorrelation.for_microphones(system.whitening), loudness.sqrt())]

    weights = _weights(run, run.tracks)
    shared = (weights / nonzero(weights.sum(-1, keepdim=True))).sum(-2, keepdim=True)
    inputs = [run.microphones, run.loudness, shared * (run.present > 0).sum(-1, True).amax(-2, True), used]
    return Factored(map_bands(factor, inputs, values_per_band=2 * size * (frames + size))[0], used)


def _refine(run: _Bands, factored: Factored, delay: int, effort: Effort) -> Tensor:
    size, channels, (sources, frames) = factored.used.shape[-2], run.microphones.shape[-2], run.tracks.shape[-2:]

    def descend(microphones: Tensor, inverse: Tensor, used: Tensor, tracks: Tensor, weights: Tensor) -> list[Tensor]:
        system = PredictionSystem(past_frames(microphones, size // channels, delay), inverse, used)
        return [_descend(system, tracks, weights, effort.steps)]

    tracks = run.tracks
    for _ in range(effort.rounds):
        inputs = [run.microphones, *factored, tracks, weights := _weights(run, tracks)]
        (tracks,) = map_bands(descend, inputs, values_per_band=(size + 8 * sources) * frames)
        if sources > 1 and effort.rounds > 1:
            (tracks,) = map_bands(
                cancel_crosstalk, [tracks, weights], values_per_band=(2 * sources + 6) * sources * frames
            )
    return tracks


def _weights(run: _Bands, tracks: Tensor) -> Tensor:
    """The inverse of each talker's power. One point's own power is a noisy guess, which its neighbours steady."""
    own = power(tracks) * run.shares
    around = moving_sum(own * run.levels, 3, -3) / moving_sum(run.levels, 3, -3)
    return run.present / (torch.lerp(own, around, NEIGHBOURS) + POWER_FLOOR)


def _descend(system: PredictionSystem, tracks: Tensor, weights: Tensor, steps: int) -> Tensor:
    """Conjugate gradients on each row's weighted energy. The filters themselves are never needed."""
    weights = torch.stack([weights, weights], -1).flatten(-2)
    parts, direction, before = real_parts(tracks), None, weights.new_ones(())
    for _ in range(steps):
        pull = system.correlate(_whole(parts * weights))
        step = system.solve(pull)
        size = (pull * step).real.sum(-1, keepdim=True)
        direction = step if direction is None else step.addcmul(direction, size / before)
        before = size + CONVERGED
        change = real_parts(system.predict(direction))
        # An exact line search, so that rounding in a singular system cannot make things worse.
        slope = (pull * direction).real.sum(-1, keepdim=True)
        curvature = (change * change * weights).sum(-1, keepdim=True)
        parts = torch.addcmul(parts, change, slope / (curvature + CONVERGED), value=-1)
    return _whole(parts)


def _whole(parts: Tensor) -> Tensor:
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


CROSSTALK_LOADING = 1e-3
MOST_REMOVED = 0.2  # of a band's energy


def cancel_crosstalk(tracks: Tensor, weights: Tensor) -> list[Tensor]:
    """Weighted least squares on the others' present and last frames. Both tensors are (band, source, frame)."""
    count = tracks.shape[1]
    regressors = torch.cat([tracks, pad(tracks, (1, -1))], 1)
    is_other = _is_other(count, like=tracks)
    gram = weighted_gram(regressors, weights) * is_other
    pull = gram.narrow(-1, 0, count).diagonal(dim1=1, dim2=3).mT.unsqueeze(-1)
    gram = gram * is_other.mT
    leak = (
        solve(factorise(gram, CROSSTALK_LOADING * trace(gram).clamp(min=1) / count), pull)
        .squeeze(-1)
        .conj()
        .bmm(regressors)
    )
    # Where the beams could not tell the talkers apart, the others explain the voice itself, and it must stay.
    removed = row_norms(leak).square() / nonzero(row_norms(tracks).square())
    return [tracks.addcmul(leak, (2 - 2 / MOST_REMOVED * removed).clamp(0, 1), value=-1)]


@table
def _is_other(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(source, regressor, 1)."""
    return (1 - torch.eye(count, dtype=dtype, device=device)).repeat(1, 2).unsqueeze(-1)
