"""The choice of the reference microphone: the one whose sound a track keeps."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.support.levels import quiet_level, sounding_frames
from torchsep.functional.support.linalg import nonzero, power, products

HIGHEST_ODDS = 1000.0


class Merit(NamedTuple):
    """Each microphone as each source's reference: (..., source, channel), from 0 up."""

    clearness: Tensor  # above the background, in decibels summed over the bands: one that is deaf to a band loses
    odds: Tensor  # of the source's energy against the other sources'


@torch.no_grad()
def microphone_merit(spectrum: Tensor, masks: Tensor | None = None) -> Merit:
    """For (..., channel, band, frame), and `masks` (..., source, band, frame) if there is more than one source."""
    powers = power(spectrum)
    quiet = quiet_level(some := powers[..., ::2], sounding_frames(some))
    masks = torch.ones_like(powers.narrow(-3, 0, 1)) if masks is None else masks
    heard = products(powers.transpose(-3, -2), masks.square().movedim(-3, -1)).transpose(-3, -2)
    ratios = (heard / nonzero(quiet + 1e-6 * powers.mean(-1, keepdim=True))).log1p()
    energy = heard.sum(-2).mT
    others = energy.sum(-2, keepdim=True) - energy
    return Merit(ratios.sum(-2).mT, energy / nonzero(others + energy / HIGHEST_ODDS))
