"""Rough tracks of candidate sources, made to be judged rather than heard."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.clustering.whitening import WhitenedPoints
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.linalg import diagonal, nonzero, power, principal_vector, trace, unpack
from torchsep.functional.support.precision import full_precision

CLEAR_SNR, CLEAR_FRAMES = 10.0, 5.0


class RoughTracks(NamedTuple):
    """Bands come first, as in `WhitenedPoints`, but for the last two fields."""

    masks: Tensor  # (..., band, source, frame)
    frames: Tensor  # (..., band, source, 1): their sums
    tracks: Tensor  # like the masks, with unit energy in each band
    powers: Tensor  # of the tracks
    steering: Tensor  # (..., band, source, channel): unit steering vectors among the whitened channels
    energy: Tensor  # (..., band, source, 1): what each mask holds along its steering vector
    spectra: Tensor  # likewise, summed over the microphones themselves
    clarity: Tensor  # (..., band, source, 1), 0 to 1: high where its points come from one place, well above the noise
    within: Tensor  # (..., band, source, other): the share of each track that lies within each mask
    responses: Tensor  # (..., source, band, channel): the source at each microphone, at the scale of its track
    trust: Tensor  # (..., source, band): the clarity, times the share of the track within its own mask


@full_precision
@torch.no_grad()
def rough_tracks(points: WhitenedPoints, masks: Tensor) -> RoughTracks:
    """Steer a minimum-power beamformer at what each of `masks` (..., source, band, frame) mostly holds.

    Unlike the masks, the beamformers do not compete: two masks that share a voice both give the whole voice.
    """
    masks, live = swap_bands(masks).contiguous(), points.rank.clamp(min=2)
    weights = masks * points.power
    sums = torch.cat([weights, weights * masks], -2) @ points.outer.mT
    own, surely_own = unpack(sums, points.white.shape[-2]).chunk(2, -3)
    steering = principal_vector(surely_own)  # a little of a much louder talker must not turn the beam
    energy = (steering.mH @ own @ steering).real.squeeze(-1).clamp(min=0)
    steering = steering.squeeze(-1)

    tracks = (points.inverse @ steering.mT).mH @ points.white
    powers = power(tracks)
    total = nonzero(powers.sum(-1, keepdim=True))
    tracks, powers = tracks * total.rsqrt(), powers / total

    frames = masks.sum(-1, keepdim=True)
    purity = ((live * energy / nonzero(trace(own).squeeze(-1)) - 1) / (live - 1)).clamp(min=0)
    above_noise = energy / torch.addcmul(energy, frames.clamp(min=1), CLEAR_SNR * nonzero(points.quiet))
    clarity = purity.square() * above_noise * frames / (frames + CLEAR_FRAMES)
    within, responses = powers @ masks.mT, steering @ points.factor.mT * energy.sqrt()
    spectra, trust = power(responses).sum(-1, keepdim=True), (clarity.squeeze(-1) * diagonal(within)).mT
    responses = swap_bands(responses)
    return RoughTracks(masks, frames, tracks, powers, steering, energy, spectra, clarity, within, responses, trust)
