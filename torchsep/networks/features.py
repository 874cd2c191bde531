"""What the judge sees of rough tracks. Nothing in it depends on the level, or grows with the channels or the bands."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.clustering.rough_tracks import RoughTracks
from torchsep.functional.clustering.subsample import (
    HARMONICS_BELOW_HZ,
    HIGHEST_HZ,
    LOWEST_HZ,
    Layout,
    WhitenedPoints,
    chosen_bands,
    delays_of,
)
from torchsep.functional.localization.delays import compare_places, delay_correlations
from torchsep.functional.support.band_blocks import across_bands
from torchsep.functional.support.linalg import diagonal, nonzero, power, products
from torchsep.functional.support.smoothing import moving_average, moving_sum
from torchsep.functional.support.tables import table

PER_FRAME, PER_TRACK, PER_PAIR = 60, 37, 23
PITCHES_HZ, PITCH_STEPS = (70.0, 420.0), 96
LOW_BANDS, ENVELOPE_BANDS = 48, 9
LAGS = 0, 1, 2, 4  # in frames
LONGEST_FRAMES = 700  # of the training scenes


class Features(NamedTuple):
    frames: Tensor  # (..., source, frame, PER_FRAME)
    tracks: Tensor  # (..., source, PER_TRACK)
    pairs: Tensor  # (..., source, other, PER_PAIR)
    sounding: Tensor  # (..., 1, frame, 1): zero in padding and digital silence
    present: Tensor  # (..., source): zero for an empty slot


class Scaled(NamedTuple):
    """Features, and the scale and the offset that bring them to about unit size."""

    values: Tensor  # (..., feature, source or 1, columns)
    scale: float = 1.0
    offset: float = 0.0


class Bands(NamedTuple):
    """What depends on the subsample's frequencies alone. Each is (rows, band), but for the first two."""

    layout: Layout
    delays: Tensor  # from `delay_table`
    envelope: Tensor
    combs: Tensor  # of harmonics, over the low bands

    def pool(self, values: Tensor, ranges: int) -> Tensor:
        """(..., band, rows, columns) to their means in so many ranges of frequency."""
        return across_bands(_mel_ranges(self.layout, ranges, like=values), values)


@table
def bands_of(layout: Layout, dtype: torch.dtype, device: torch.device) -> Bands:
    lowest, highest = map(math.log10, PITCHES_HZ)
    pitches_hz = torch.logspace(lowest, highest, PITCH_STEPS, dtype=dtype, device=device).unsqueeze(-1)
    hz = chosen_bands(layout, like=pitches_hz)[1]
    envelope = moving_average(torch.eye(len(hz), dtype=dtype, device=device), ENVELOPE_BANDS, -1)
    low = hz.narrow(0, 0, min(LOW_BANDS, len(hz)))
    combs = (2 * math.pi * low / pitches_hz).cos() * (low < 1.02 * HARMONICS_BELOW_HZ)
    return Bands(layout, delays_of(layout, like=hz), envelope / envelope.sum(-1, keepdim=True), combs)


def features(rough: RoughTracks, points: WhitenedPoints, bands: Bands) -> Features:
    same_place, focus = compare_places(delay_correlations(rough.responses, rough.trust, bands.delays))
    own = diagonal(rough.within).unsqueeze(-1)
    return Features(
        _joined(_of_frames(rough, points, bands, own)),
        _joined(_of_tracks(rough, points, bands, own, focus)).squeeze(-2),
        _joined(_of_pairs(rough, points, bands, same_place)),
        points.sounding.mT,
        rough.frames.amax((-3, -1)).sign(),
    )


def _of_frames(rough: RoughTracks, points: WhitenedPoints, bands: Bands, own: Tensor) -> list[Scaled]:
    ripple = _ripple(rough.powers * rough.spectra, bands.envelope) * points.sounding
    # Notes and rings hold their partials, while a voice glides.
    padded, frames = pad(ripple, (LAGS[-1], 0)), ripple.shape[-1]
    lagged = bands.pool(torch.stack([padded.narrow(-1, LAGS[-1] - lag, frames) for lag in LAGS]).mul_(ripple), 3)
    depth, held = lagged.split([1, len(LAGS) - 1])
    return [
        Scaled((bands.pool(rough.powers * (rough.frames / nonzero(own)), 20) + 0.01).log(), 1 / 3),
        Scaled(bands.pool(rough.masks, 10), 2),
        Scaled(bands.pool((rough.powers * rough.energy / nonzero(points.power)).clamp(max=1), 10), 2),
        Scaled(bands.pool(points.loudness, 5)),
        Scaled(depth.squeeze(0).sqrt(), 3, -3),
        *(Scaled(x, 3) for x in held / (depth + 0.3)),
        *_pitch(ripple, bands.combs),
    ]


def _of_tracks(rough: RoughTracks, points: WhitenedPoints, bands: Bands, own: Tensor, focus: Tensor) -> list[Scaled]:
    spectrum, length = rough.spectra, points.sounding.sum(-1, keepdim=True).clamp(min=1)
    level, microphones = spectrum.sum(-3, keepdim=True), points.rank.amax(-3, keepdim=True).clamp(min=1)
    shares = rough.energy / nonzero(points.power.sum(-1, keepdim=True)), spectrum / nonzero(level)
    clarities, shares_by_range = bands.pool(torch.stack([rough.clarity, own, *shares]), 8).chunk(2)
    return [
        *(Scaled(x, 2) for x in clarities.sqrt()),
        *(Scaled(x, 1 / 3, 1) for x in (shares_by_range + 1e-5).log()),
        Scaled((level / nonzero(level.amax(-2, keepdim=True)) + 1e-4).log(), 1 / 3),
        Scaled((rough.frames.mean(-3, keepdim=True) / length).sqrt(), 2),
        Scaled(focus[..., None, :, None], 2),
        Scaled(microphones.log(), 1, -math.log(4)),
        Scaled(length.clamp(max=LONGEST_FRAMES).log(), 1, -math.log(150)),
    ]


def _of_pairs(rough: RoughTracks, points: WhitenedPoints, bands: Bands, place: Tensor) -> list[Scaled]:
    activity = moving_sum(rough.masks.mean(-3, keepdim=True).square(), 9, -1) * points.sounding
    timing, activity = (activity / nonzero(x) for x in (activity.sum(-1, True), activity.amax(-1, True)))
    both = rough.trust.mT.unsqueeze(-1) * rough.trust.mT.unsqueeze(-2)
    shared = products((rough.powers * activity).flatten(-3, -2), activity.squeeze(-3).mT).view(both.shape)
    active = rough.tracks * activity
    coherence, while_active, steered = power(
        torch.stack([products(x, x.mH) for x in (rough.tracks, active, rough.steering)])
    )
    likenesses = [
        coherence,
        while_active / nonzero(shared * shared.mT),
        steered - points.rank.clamp(min=1).reciprocal(),
    ]
    within, place = bands.pool(rough.within, 4).sqrt(), place.unsqueeze(-3)
    return [
        *(Scaled(x, 4) for x in bands.pool(torch.stack(likenesses) * both, 4) / nonzero(bands.pool(both, 4))),
        *(Scaled(x, 2) for x in (within, within.mT, place, place.mT)),
        Scaled(products(timing.cumsum(-1), timing.mT), 2, -1),  # whether one takes over from the other
    ]


def _joined(parts: Sequence[Scaled]) -> Tensor:
    """The features side by side in the last dimension."""
    rows = parts[0].values.shape[-2]
    joined = torch.cat([part.values.expand(*part.values.shape[:-2], rows, -1).movedim(-3, -1) for part in parts], -1)
    scales, offsets = _scaling(tuple((x.shape[-3], scale, offset) for x, scale, offset in parts), like=joined)
    return scales * joined + offsets


@table
def _scaling(runs: tuple[tuple[int, float, float], ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    ones = torch.ones(1, dtype=dtype, device=device)
    return torch.cat([torch.stack([scale * ones, offset * ones]).expand(2, count) for count, scale, offset in runs], 1)


@table
def _mel_ranges(layout: Layout, ranges: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Triangles (range, band) that are the same at any sample rate. Those above the highest band are zero."""
    centres = torch.arange(0.5, ranges, dtype=dtype, device=device).unsqueeze(-1)
    lowest, highest = (math.log(700 + hz) for hz in (LOWEST_HZ, HIGHEST_HZ))
    places = ((700 + chosen_bands(layout, like=centres)[1]).log() - lowest) * (ranges / (highest - lowest))
    weights = (1 - (places - centres).abs()).clamp(min=0)
    return weights / weights.sum(-1, keepdim=True).clamp(min=1e-3)


def _ripple(powers: Tensor, envelope: Tensor) -> Tensor:
    """The fine structure of a spectrum: its logarithm, without its envelope."""
    ripple = (powers / nonzero(across_bands(envelope, powers)) + 0.1).log()
    return ripple - across_bands(envelope, ripple)


def _pitch(ripple: Tensor, combs: Tensor) -> list[Scaled]:
    """How well the best comb of harmonics fits each frame, alone and with the frame before, and which comb it is."""
    ripple = ripple.narrow(-3, 0, combs.shape[-1])
    fits = across_bands(combs, ripple) / (ripple.square().sum(-3, keepdim=True) * combs.shape[-1] + 1).sqrt()
    lasting, pitch = (fits + pad(fits, (1, -1))).max(-3, keepdim=True)
    return [Scaled(fits.amax(-3, keepdim=True), 6, -2), Scaled(lasting, 3, -1.5), Scaled(pitch, 2 / PITCH_STEPS, -1)]
