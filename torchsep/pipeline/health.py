"""Finds faulty microphones."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsep.functional.covariance import covariance
from torchsep.functional.linalg import diagonal, nonzero, power
from torchsep.pipeline.notices import warn_of_channels

DEAD = 1e-4  # of a typical channel's power


def usable_channels(spectrum: Tensor, sample_rate: int, names: Sequence[int] | None) -> Tensor:
    """False for each channel (..., channel) that is dead or shares nothing with the others, with a warning."""
    channels, bands = spectrum.shape[-3:-1]
    first, last = (round(2 * hz / sample_rate * (bands - 1)) for hz in (150, 1500))
    covariances = covariance(spectrum.detach()[..., first : last + 1, :])
    energy = diagonal(covariances)
    level = energy.sum(-2)
    # The loudest channel may be the faulty one, so the second loudest is the yardstick.
    typical = level.topk(2 if channels > 2 else 1)[0][..., -1:]
    dead = (level < DEAD * typical) | ((level == 0) & (level.amax(-1, keepdim=True) > 0))
    spread = nonzero(energy).sqrt()
    coherence = power(covariances / spread.unsqueeze(-1) / spread.unsqueeze(-2)).mean(-3)
    closest = (coherence - torch.diag_embed(coherence.diagonal(dim1=-2, dim2=-1))).amax(-1)
    usual = closest.median(-1, keepdim=True)[0]
    unrelated = (usual > 0.3) & (closest < usual / 4) & ~dead
    warn_of_channels(dead, "channel {} is dead or nearly silent, and is left out", names)
    warn_of_channels(unrelated, "channel {} holds only noise, and is left out", names)
    return ~(dead | unrelated)
