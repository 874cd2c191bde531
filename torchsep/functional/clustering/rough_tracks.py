"""Rough tracks of candidate sources, made to be judged rather than heard."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.clustering.subsample import WhitenedPoints
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.linalg import (
    diagonal,
    nonzero,
    power,
    principal_vector,
    products,
    real_dots,
    row_norms,
    unit_rows,
    unpack,
)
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
    sums = products(torch.stack([weights, weights * masks], -2).flatten(-3, -2), points.outer.mT)
    own, surely_own = unpack(sums, points.live.shape[-2]).unflatten(-3, (-1, 2)).unbind(-3)
    steering = principal_vector(surely_own)  # a louder talker's leak must not turn it
    energy = real_dots(steering, (own * steering.unsqueeze(-2)).sum(-1)).relu_()

    tracks = unit_rows(products(steering.conj(), points.nulled))
    powers = power(tracks)

    frames = masks.sum(-1, keepdim=True)
    along_steering = energy / nonzero(weights.sum(-1, keepdim=True))  # 1 / live by chance
    purity = ((live * along_steering - 1) / (live - 1)).relu()
    above_noise = energy / (energy + CLEAR_SNR * frames.clamp(min=1) * nonzero(points.quiet))
    clarity = purity.square() * above_noise * frames / (frames + CLEAR_FRAMES)
    within, responses = products(powers, masks.mT), products(steering, points.factor.mT) * energy.sqrt()
    spectra, trust = row_norms(responses).square(), (clarity.squeeze(-1) * diagonal(within)).mT
    responses = swap_bands(responses)
    return RoughTracks(masks, frames, tracks, powers, steering, energy, spectra, clarity, within, responses, trust)
