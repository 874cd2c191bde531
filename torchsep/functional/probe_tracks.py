"""Rough tracks of proposed sources, made to be judged rather than heard."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.linalg import (
    factorise,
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
        both = self.trust.mT.unsqueeze(-1) * self.trust.mT.unsqueeze(-2)
        return (pairs * both).sum(-3) / nonzero(both.sum(-3))


@full_precision
@torch.no_grad()
def probe_tracks(points: WhitePoints, masks: Tensor) -> ProbeTracks:
    """Steer a minimum-power beamformer at what each of `masks` (..., source, band, frame) mostly holds.

    Unlike the masks, the beamformers do not compete: two masks that share a voice both give the whole voice.
    """
    channels, shares = points.white.shape[-2], swap_bands(masks)
    overall = unpack(points.power @ points.outer.mT, channels)
    own = unpack((shares * points.power) @ points.outer.mT, channels)
    # A little of a much louder talker must not turn the beam.
    vectors = principal_vector(unpack((shares.square() * points.power) @ points.outer.mT, channels))
    energy = (vectors.mH @ own @ vectors).real.squeeze(-1).clamp(min=0)
    vectors = vectors.squeeze(-1).mT

    filters = solve(factorise(unit_trace(overall.squeeze(-3)), LOADING), vectors)
    tracks = filters.mH @ points.white
    powers = power(tracks)
    total = nonzero(powers.sum(-1, keepdim=True))

    live, frames = points.live.sum(-2, keepdim=True).clamp(min=2), shares.sum(-1, keepdim=True)
    purity = ((live * energy / nonzero(trace(own).squeeze(-1)) - 1) / (live - 1)).clamp(min=0)
    snr = energy / frames.clamp(min=1) / nonzero(points.quiet)
    clarity = purity.square() * snr / (snr + CLEAR_SNR) * frames / (frames + CLEAR_FRAMES)
    return ProbeTracks(
        swap_bands(tracks * total.rsqrt()),
        swap_bands((points.factor @ vectors).mT * energy.sqrt()),
        clarity.squeeze(-1).mT,
        ((powers * shares).sum(-1) / total.squeeze(-1)).mT,
        (energy / nonzero(trace(overall).squeeze(-1))).mean(-3).squeeze(-1),
    )


def track_coherence(probes: ProbeTracks) -> Tensor:
    """Squared coherence between tracks, over the bands that show both: (..., source, source)."""
    products = swap_bands(probes.tracks) @ swap_bands(probes.tracks).mH.resolve_conj()
    return probes.trusted_mean(power(products))
