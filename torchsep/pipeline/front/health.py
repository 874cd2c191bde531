"""Finds faulty microphones."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.functional.localization.steering import diffuse_coherence
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.covariance import covariance
from torchsep.functional.support.linalg import diagonal, nonzero, off_diagonal, power, products
from torchsep.nn.stft import band_frequencies
from torchsep.pipeline.base import Pipeline, TalkerPipeline
from torchsep.pipeline.notices import warn_of_channels, warn_of_items

BAND_HZ = (150, 1500)
DEAD = 1e-4  # of the second loudest channel's power, as the loudest may be the faulty one
FAINT, LOUD = 10**-1.8, 10.0  # of the median channel's
CHANCE = 5.0  # overlapping frames alone double the coherence of unrelated channels
REVERSED, SAME = -0.6, 0.9999


class Faults(NamedTuple):
    """Each is (..., channel), but for the last, which is (...)."""

    failed: Tensor  # known beforehand, and warned of already
    dead: Tensor
    unrelated: Tensor
    reversed: Tensor
    mono: Tensor

    @property
    def signs(self) -> Tensor:
        """What to multiply each channel by: 0 if it is faulty, -1 if reversed, else 1."""
        return torch.where(self.reversed, -1, 1) * ~(self.dead | self.unrelated)


def channel_faults(pipeline: Pipeline, spectrum: Tensor, failed: Tensor | None = None) -> Faults:
    first, last = (round(2 * hz / pipeline.sample_rate * (spectrum.shape[-2] - 1)) for hz in BAND_HZ)
    bands = spectrum.detach()[..., first : last + 1, :]
    covariances = covariance(bands)
    energy, level = nonzero(diagonal(covariances)).unsqueeze(-1), diagonal(covariances).sum(-2)
    scale = energy.rsqrt()
    coherence, ordered = covariances * scale * scale.mT, level.sort(-1)[0]

    none = torch.zeros_like(level, dtype=torch.bool)
    dead = _is_dead(level, ordered) if failed is None else _is_dead(level, ordered) | failed
    failed, is_live, is_loud = none if failed is None else failed, ~dead, level > LOUD * _middle(ordered)
    unrelated = _is_unrelated(coherence, power(swap_bands(bands)).div_(energy), is_loud) & is_live
    mono = _is_mono(coherence, is_live) if isinstance(pipeline, TalkerPipeline) else none.select(-1, 0)
    if pipeline.array is None:
        return Faults(failed, dead, unrelated, none, mono)
    frequencies_hz = band_frequencies(spectrum, pipeline.sample_rate)[first : last + 1]
    diffuse = diffuse_coherence(pipeline.positions.to(level), frequencies_hz)
    return Faults(failed, dead, unrelated, _is_reversed(coherence, diffuse, (is_live ^ unrelated).to(level)), mono)


def warn_of_faults(pipeline: Pipeline, *faults: np.ndarray) -> None:
    """The fields of `Faults`, fetched from the device."""
    failed, dead, unrelated, reversed_, mono = faults
    names = None if pipeline.array is None else pipeline.array.channels
    warn_of_channels(dead & ~failed, "channel {} is dead or nearly silent, and is left out", names)
    warn_of_channels(unrelated, "channel {} holds only noise, and is left out", names)
    warn_of_items(mono, "the channels hold just one signal, as in a mono recording, so talkers cannot be told apart")
    warn_of_channels(reversed_, "channel {} is wired in reverse, and is turned back", names)


def _is_dead(level: Tensor, ordered: Tensor) -> Tensor:
    second = ordered.narrow(-1, -2 if level.shape[-1] > 2 else -1, 1)
    is_faint = level < torch.maximum(DEAD * second, FAINT * _middle(ordered))
    return is_faint | ((level == 0) & (ordered[..., -1:] > 0))


def _is_mono(coherence: Tensor, is_live: Tensor) -> Tensor:
    is_same = coherence.real.mean(-3).abs() > SAME
    return (is_same >= (is_live.unsqueeze(-1) & is_live.unsqueeze(-2))).all((-2, -1)) & is_live.any(-1)


def _is_unrelated(coherence: Tensor, shares: Tensor, is_loud: Tensor) -> Tensor:
    """A channel that shares far less with the others than they do. It may just be far off, unless it is loud too."""
    closest, chance = off_diagonal(torch.stack([power(coherence), products(shares, shares.mT)]).mean(-3)).amax(-1)
    return ((closest < CHANCE * chance) | is_loud) & (closest < _middle(closest.sort(-1)[0]) / 4)


def _is_reversed(coherence: Tensor, diffuse: Tensor, usable: Tensor) -> Tensor:
    """Microphones much closer than a wavelength move together, wherever the sound comes from. The majority is right."""
    weights = (diffuse - 0.7).relu() * off_diagonal(usable.unsqueeze(-1) * usable.unsqueeze(-2)).unsqueeze(-3)
    agreement, total = (coherence.real * weights).sum(-3), weights.sum((-3, -1))
    anchor = (total > 0.5 * total.amax(-1, keepdim=True)).max(-1).indices[..., None, None]
    is_opposed = agreement.gather(-2, anchor.expand(*agreement.shape[:-2], 1, agreement.shape[-1])) < 0
    sides = usable.unsqueeze(-2).addcmul(is_opposed, usable.unsqueeze(-2), value=-2)
    sides = sides * (sides.sum(-1, keepdim=True) + 0.5).sign()
    return (agreement * sides).sum(-1) < REVERSED * total


def _middle(ordered: Tensor) -> Tensor:
    """torch's own median gives indices too, and so raises on CUDA in deterministic mode."""
    return ordered.narrow(-1, (ordered.shape[-1] - 1) // 2, 1)
