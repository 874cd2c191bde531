"""What the judge sees of rough tracks. Nothing in it depends on the level, or grows with the channels or the bands."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.clustering.rough_tracks import RoughTracks
from torchsep.functional.clustering.subsample import HARMONICS_BELOW_HZ, HIGHEST_HZ, LOWEST_HZ, Layout, chosen_bands
from torchsep.functional.clustering.whitening import WhitenedPoints
from torchsep.functional.localization.delays import compare_places, delay_correlations, delay_table
from torchsep.functional.support.band_blocks import across_bands
from torchsep.functional.support.linalg import diagonal, nonzero, power
from torchsep.functional.support.smoothing import moving_average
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


class Bands(NamedTuple):
    """What depends on the subsample's frequencies alone. Each is (rows, band), but for the first two."""

    layout: Layout
    delays: Tensor  # from `delay_table`
    envelope: Tensor
    combs: Tensor  # of harmonics, over the low bands

    def pool(self, values: Tensor, ranges: int, gain: float = 1.0) -> Tensor:
        """(..., band, rows, columns) to `gain` times their means in so many ranges of frequency."""
        return across_bands(_mel_ranges(self.layout, ranges, gain, like=values), values)


@table
def bands_of(layout: Layout, dtype: torch.dtype, device: torch.device) -> Bands:
    lowest, highest = map(math.log10, PITCHES_HZ)
    pitches_hz = torch.logspace(lowest, highest, PITCH_STEPS, dtype=dtype, device=device).unsqueeze(-1)
    hz = chosen_bands(layout, like=pitches_hz)[1]
    envelope = moving_average(torch.eye(len(hz), dtype=dtype, device=device), ENVELOPE_BANDS, -1)
    low = hz.narrow(0, 0, min(LOW_BANDS, len(hz)))
    combs = (2 * math.pi * low / pitches_hz).cos() * (low < 1.02 * HARMONICS_BELOW_HZ)
    return Bands(layout, delay_table(hz), envelope / envelope.sum(-1, keepdim=True), combs)


def features(rough: RoughTracks, points: WhitenedPoints, bands: Bands) -> Features:
    same_place, focus = compare_places(delay_correlations(rough.responses, rough.trust, bands.delays))
    own = diagonal(rough.within).unsqueeze(-1)
    frames, tracks, pairs = (
        torch.cat(parts, -3).movedim(-3, -1)
        for parts in (
            _of_frames(rough, points, bands, own),
            _of_tracks(rough, points, bands, own, focus),
            _of_pairs(rough, points, bands, same_place),
        )
    )
    return Features(frames, tracks.squeeze(-2), pairs, points.sounding.mT, rough.frames.amax((-3, -1)).sign())


def _of_frames(rough: RoughTracks, points: WhitenedPoints, bands: Bands, own: Tensor) -> list[Tensor]:
    ripple = _ripple(rough.powers * rough.spectra, bands.envelope) * points.sounding
    # Notes and rings hold their partials, while a voice glides.
    padded, frames = pad(ripple, (LAGS[-1], 0)), ripple.shape[-1]
    depth, *held = (bands.pool(padded.narrow(-1, LAGS[-1] - lag, frames) * ripple, 3) for lag in LAGS)
    return [
        (bands.pool(rough.powers * (rough.frames / nonzero(own)), 20) + 0.01).log() / 3,
        bands.pool(rough.masks, 10, 2),
        bands.pool((rough.powers * rough.energy).div_(nonzero(points.power)).clamp_(max=1), 10, 2),
        bands.pool(points.loudness, 5).expand(*depth.shape[:-3], -1, *depth.shape[-2:]),
        3 * depth.sqrt() - 3,
        *(torch.stack(held) / (depth / 3 + 0.1)),
        *_pitch(ripple, bands.combs),
    ]


def _of_tracks(rough: RoughTracks, points: WhitenedPoints, bands: Bands, own: Tensor, focus: Tensor) -> list[Tensor]:
    spectrum, length = rough.spectra, points.sounding.sum(-1, keepdim=True).clamp(min=1)
    level, microphones = spectrum.sum(-3, keepdim=True), points.rank.amax(-3, keepdim=True).clamp(min=1)
    shares = torch.stack([rough.energy / nonzero(points.power.sum(-1, keepdim=True)), spectrum / nonzero(level)])
    return [
        *bands.pool(torch.stack([rough.clarity, own]), 8, 4).sqrt(),
        *((bands.pool(shares, 8) + 1e-5).log() / 3 + 1),
        (level / nonzero(level.amax(-2, keepdim=True)) + 1e-4).log() / 3,
        2 * (rough.frames.mean(-3, keepdim=True) / length).sqrt(),
        2 * focus[..., None, :, None],
        *(x.log().expand_as(level) for x in (microphones / 4, length.clamp(max=LONGEST_FRAMES) / 150)),
    ]


def _of_pairs(rough: RoughTracks, points: WhitenedPoints, bands: Bands, place: Tensor) -> list[Tensor]:
    activity = moving_average(rough.masks.mean(-3, keepdim=True).square(), 9, -1) * points.sounding
    timing, activity = (activity / nonzero(x) for x in (activity.sum(-1, True), activity.amax(-1, True)))
    both, shared = rough.trust.mT.unsqueeze(-1) * rough.trust.mT.unsqueeze(-2), (rough.powers * activity) @ activity.mT
    likenesses = [
        _squared_products(rough.tracks),  # coherence
        _squared_products(rough.tracks * activity) / nonzero(shared * shared.mT),  # the same while both are active
        _squared_products(rough.steering) - points.rank.clamp(min=1).reciprocal(),
    ]
    within, place = bands.pool(rough.within, 4, 4).sqrt(), 2 * place.unsqueeze(-3)
    return [
        *(bands.pool(torch.stack(likenesses) * both, 4, 4) / nonzero(bands.pool(both, 4))),
        *(within, within.mT, place, place.mT),
        2 * timing.cumsum(-1) @ timing.mT - 1,  # whether one takes over from the other
    ]


def _squared_products(rows: Tensor) -> Tensor:
    return power(rows @ rows.mH.resolve_conj())


@table
def _mel_ranges(layout: Layout, ranges: int, gain: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Triangles (range, band) that are the same at any sample rate. Those above the highest band are zero."""
    centres = torch.arange(0.5, ranges, dtype=dtype, device=device).unsqueeze(-1)
    lowest, highest = (math.log(700 + hz) for hz in (LOWEST_HZ, HIGHEST_HZ))
    places = ((700 + chosen_bands(layout, like=centres)[1]).log() - lowest) * (ranges / (highest - lowest))
    weights = (1 - (places - centres).abs()).clamp(min=0)
    return gain * weights / weights.sum(-1, keepdim=True).clamp(min=1e-3)


def _ripple(powers: Tensor, envelope: Tensor) -> Tensor:
    """The fine structure of a spectrum: its logarithm, without its envelope."""
    ripple = (powers / nonzero(across_bands(envelope, powers))).add_(0.1).log_()
    return ripple - across_bands(envelope, ripple)


def _pitch(ripple: Tensor, combs: Tensor) -> list[Tensor]:
    """How well the best comb of harmonics fits each frame, alone and with the frame before, and which comb it is."""
    ripple = ripple.narrow(-3, 0, combs.shape[-1])
    fits = across_bands(combs, ripple) / (ripple.square().sum(-3, keepdim=True) * combs.shape[-1] + 1).sqrt()
    lasting, pitch = pad(fits, (1, -1)).add_(fits).max(-3, keepdim=True)
    return [6 * fits.amax(-3, keepdim=True) - 2, 3 * lasting - 1.5, pitch * (2 / PITCH_STEPS) - 1]
