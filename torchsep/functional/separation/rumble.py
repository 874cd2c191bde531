"""Keeps rumble out of the tracks. Down there the microphones hear nearly the same, so no beam cancels it.

A low band is turned down if, while the voices pause, it is much louder than they are when they speak. A deep voice
pauses with its harmonics, and so stays whole.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.levels import inverse_power_weights, point_power, sounding_frames
from torchsep.functional.support.linalg import nonzero

VOICE_HZ = 200.0, 1000.0
HEAVY = 3.0  # times the voices' mean power in a band. At less, a fundamental that seldom pauses would be thinned


def rumble_energy(spectrum: Tensor, sample_rate: int) -> Tensor:
    """Sums over the frames of (..., channel, freq, frame): of the voices, and then of each low band in their pauses."""
    bands = spectrum.shape[-2]
    lowest, highest = (min(bands - 1, round(2 * hz / sample_rate * (bands - 1))) + 1 for hz in VOICE_HZ)
    low, voices = point_power(spectrum.detach().narrow(-2, 0, highest)).split([lowest, highest - lowest], -2)
    voices = voices.mean(-2, keepdim=True)
    sounding = sounding_frames(voices)
    pauses = inverse_power_weights(voices, sounding, 1e-3)
    pauses = pauses * (sounding.sum(-1, keepdim=True) / nonzero(pauses.sum(-1, keepdim=True)))
    return torch.cat([voices, low * pauses], -2).sum(-1).squeeze(-2)


def rumble_gains(energy: Tensor, bands: int) -> Tensor:
    """A gain for each band, (..., freq), from the `rumble_energy`."""
    voice, rumble = energy.split([1, energy.shape[-1] - 1], -1)
    gains = 1 / (1 + (rumble / nonzero(HEAVY * voice)).clamp(max=30) ** 2)
    return pad(gains, (0, bands - gains.shape[-1]), value=1.0)
