"""Rough tracks of proposed sources, made to be judged rather than heard."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.linalg import (
    factorise,
    identity,
    nonzero,
    power,
    principal_vector,
    solve,
    trace,
    unit_trace,
    unpack,
)
from torchsep.functional.support.precision import full_precision
from torchsep.functional.white_points import WhitePoints

LOADING = 1e-3
CLEAR_SNR, CLEAR_FRAMES = 10.0, 5.0


class ProbeTracks(NamedTuple):
    tracks: Tensor  # (..., source, band, frame), with unit energy in each band
    powers: Tensor  # of the tracks
    responses: Tensor  # (..., source, band, channel): the source at each microphone, at the scale of its track
    clarity: Tensor  # (..., source, band), 0 to 1: high where its points come from one place, well above the noise
    exclusivity: Tensor  # (..., source, band): the share of the track that lies within its own mask
    prominence: Tensor  # (..., source): its mean share of a band's energy, once the background is white

    @property
    def trust(self) -> Tensor:
        """How far each band shows this source and no other."""
        return self.clarity * self.exclusivity

    def trusted_mean(self, pairs: Tensor) -> Tensor:
        """The mean of (..., band, source, other) over the bands that show both."""
        trust = self.trust.mT
        both = trust.unsqueeze(-1) * trust.unsqueeze(-2)
        return (pairs * both).sum(-3) / nonzero(both.sum(-3))


class Prober:
    """Steers minimum-power beamformers at what masks mostly hold.

    Unlike the masks, the beamformers do not compete: two masks that share a voice both give the whole voice.
    """

    @full_precision
    @torch.no_grad()
    def __init__(self, points: WhitePoints) -> None:
        self.points, self.live = points, points.live.sum(-2, keepdim=True).clamp(min=2)
        overall = points.white @ points.white.mH
        self.energy, self.noise = nonzero(trace(overall)), CLEAR_SNR * nonzero(points.quiet)
        self.inverse = solve(factorise(unit_trace(overall), LOADING), identity(overall.shape[-1], overall))

    @full_precision
    @torch.no_grad()
    def __call__(self, masks: Tensor) -> ProbeTracks:
        """`masks` are (..., source, band, frame)."""
        points, shares = self.points, swap_bands(masks)
        weights = shares * points.power
        sums = torch.cat([weights, weights * shares], -2) @ points.outer.mT
        own, surely_own = unpack(sums, points.white.shape[-2]).chunk(2, -3)
        vectors = principal_vector(surely_own)  # a little of a much louder talker must not turn the beam
        energy = (vectors.mH @ own @ vectors).real.squeeze(-1).clamp(min=0)
        vectors = vectors.squeeze(-1).mT

        tracks = (self.inverse @ vectors).mH @ points.white
        powers = power(tracks)
        total = nonzero(powers.sum(-1, keepdim=True))

        frames = shares.sum(-1, keepdim=True)
        purity = ((self.live * energy / nonzero(trace(own).squeeze(-1)) - 1) / (self.live - 1)).clamp(min=0)
        above_noise = energy / torch.addcmul(energy, frames.clamp(min=1), self.noise)
        clarity = purity.square() * above_noise * frames / (frames + CLEAR_FRAMES)
        return ProbeTracks(
            swap_bands(tracks * total.rsqrt()),
            swap_bands(powers / total),
            swap_bands((points.factor @ vectors).mT * energy.sqrt()),
            clarity.squeeze(-1).mT,
            ((powers * shares).sum(-1) / total.squeeze(-1)).mT,
            (energy / self.energy).mean(-3).squeeze(-1),
        )


def track_coherence(probes: ProbeTracks) -> Tensor:
    """Squared coherence between tracks, over the bands that show both: (..., source, source)."""
    products = swap_bands(probes.tracks) @ swap_bands(probes.tracks).mH.resolve_conj()
    return probes.trusted_mean(power(products))
