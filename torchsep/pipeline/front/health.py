"""Finds faulty microphones."""

import torch
from torch import Tensor

from torchsep.functional.localization.steering import diffuse_coherence
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.covariance import covariance
from torchsep.functional.support.linalg import diagonal, nonzero, power
from torchsep.nn.stft import band_frequencies
from torchsep.pipeline.base import Pipeline, TalkerPipeline
from torchsep.pipeline.notices import warn_of_channels, warn_of_items

BAND_HZ = (150, 1500)
DEAD = 1e-4  # of the second loudest channel's power, as the loudest may be the faulty one
FAINT, LOUD = 10**-1.8, 10.0  # of the median channel's
CHANCE = 5.0  # overlapping frames alone double the coherence of unrelated channels
REVERSED, SAME = -0.6, 0.9999


def channel_signs(pipeline: Pipeline, spectrum: Tensor, failed: Tensor) -> Tensor:
    """What to multiply each channel (..., channel) by: 0 if it is faulty, -1 if reversed, else 1.

    It warns of both, but for those that are known to have `failed`.
    """
    first, last = (round(2 * hz / pipeline.sample_rate * (spectrum.shape[-2] - 1)) for hz in BAND_HZ)
    bands = spectrum.detach()[..., first : last + 1, :]
    covariances = covariance(bands)
    energy = diagonal(covariances)
    spread = nonzero(energy).sqrt()
    coherence = covariances / spread.unsqueeze(-1) / spread.unsqueeze(-2)
    level = energy.sum(-2)

    dead = _is_dead(level) | failed
    unrelated = _is_unrelated(coherence, power(swap_bands(bands)) / nonzero(energy).unsqueeze(-1), level) & ~dead
    names = None if pipeline.array is None else pipeline.array.channels
    warn_of_channels(dead & ~failed, "channel {} is dead or nearly silent, and is left out", names)
    warn_of_channels(unrelated, "channel {} holds only noise, and is left out", names)
    if isinstance(pipeline, TalkerPipeline):
        text = "the channels hold just one signal, as in a mono recording, so talkers cannot be told apart"
        warn_of_items(_is_mono(coherence, ~dead), text)
    signs = (~(dead | unrelated)).to(level.dtype)
    if pipeline.array is None:
        return signs
    frequencies_hz = band_frequencies(spectrum, pipeline.sample_rate)[first : last + 1]
    reversed_ = _is_reversed(coherence, diffuse_coherence(pipeline.positions.to(level), frequencies_hz), signs)
    warn_of_channels(reversed_, "channel {} is wired in reverse, and is turned back", names)
    return torch.where(reversed_, -signs, signs)


def _is_dead(level: Tensor) -> Tensor:
    second = level.topk(2 if level.shape[-1] > 2 else 1)[0][..., -1:]
    faint = (level < DEAD * second) | (level < FAINT * _median(level))
    return faint | ((level == 0) & (level.amax(-1, keepdim=True) > 0))


def _is_mono(coherence: Tensor, live: Tensor) -> Tensor:
    pairs = live.unsqueeze(-1) & live.unsqueeze(-2)
    return ((coherence.real.mean(-3).abs() > SAME) | ~pairs).all((-2, -1)) & live.any(-1)


def _is_unrelated(coherence: Tensor, shares: Tensor, level: Tensor) -> Tensor:
    """A channel that shares far less with the others than they do. It may just be far off, unless it is loud too."""
    others = 1 - torch.eye(level.shape[-1], device=level.device)
    closest, chance = ((pairs.mean(-3) * others).amax(-1) for pairs in (power(coherence), shares @ shares.mT))
    suspect = (closest < CHANCE * chance) | (level > LOUD * _median(level))
    return suspect & (closest < _median(closest) / 4)


def _is_reversed(coherence: Tensor, diffuse: Tensor, usable: Tensor) -> Tensor:
    """Microphones much closer than a wavelength move together, wherever the sound comes from. The majority is right."""
    pairs = usable.unsqueeze(-1) * usable.unsqueeze(-2) * (1 - torch.eye(usable.shape[-1], device=usable.device))
    weights = (diffuse - 0.7).clamp(min=0) * pairs.unsqueeze(-3)
    agreement, total = (coherence.real * weights).sum(-3), weights.sum((-3, -1))
    anchor = torch.where(total > 0.5 * total.amax(-1, keepdim=True), usable, 0).argmax(-1)
    sides = torch.where(torch.take_along_dim(agreement, anchor[..., None, None], -2) < 0, -1, 1) * usable.unsqueeze(-2)
    sides = torch.where(sides.sum(-1, keepdim=True) < 0, -sides, sides)
    return (agreement * sides).sum(-1) / nonzero(total) < REVERSED


def _median(values: Tensor) -> Tensor:
    """torch's own gives indices too, and so raises on CUDA in deterministic mode."""
    return values.sort(-1)[0].narrow(-1, (values.shape[-1] - 1) // 2, 1)
