"""The choice of the reference microphone: the one whose sound the tracks keep."""

import torch
from torch import Tensor

from torchsep.functional.support.levels import quiet_level, sounding_frames
from torchsep.functional.support.linalg import nonzero, power


@torch.no_grad()
def microphone_merit(spectrum: Tensor, masks: Tensor | None = None) -> Tensor:
    """How high all sources stand above the background in each channel of (..., channel, band, frame): (..., channel).

    The ratios are summed in decibels over the bands and over `masks` (..., source, band, frame), so a microphone
    that is deaf to one talker or one band loses.
    """
    powers = power(spectrum)
    quiet = quiet_level(powers, sounding_frames(powers))
    masks = torch.ones_like(powers.narrow(-3, 0, 1)) if masks is None else masks
    heard = (powers.transpose(-3, -2) @ masks.movedim(-3, -1)).transpose(-3, -2)
    ratios = (heard / nonzero(quiet + 1e-6 * powers.mean(-1, keepdim=True))).log1p()
    return ratios.sum((-2, -1))
