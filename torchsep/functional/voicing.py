"""What tells a voice from a fan, clatter or babble: it pauses, and it has harmonics."""

import math

import torch
from torch import Tensor

from torchsep.functional.support.levels import quiet_level
from torchsep.functional.support.linalg import nonzero
from torchsep.functional.support.smoothing import moving_average

PITCHES_HZ = (75.0, 400.0)
PITCH_STEPS = 120
ENVELOPE_BANDS = 9


def contrast_db(envelope: Tensor, activity: Tensor, sounding: Tensor) -> Tensor:
    """How far a track's power (..., source, frame) rises above its own quiet moments: (..., source).

    It is measured where the source is active, so one short remark scores like a long speech.
    """
    weights = activity.square()
    active = (envelope * weights).sum(-1) / nonzero(weights.sum(-1))
    return 10 * (active / (quiet_level(envelope, sounding).squeeze(-1) + 1e-4 * nonzero(active))).clamp(min=1).log10()


def harmonicity(power: Tensor, frequencies_hz: Tensor, weights: Tensor, stress: int = 0) -> Tensor:
    """How well the best comb of harmonics fits `power` (..., band, frame), averaged by `weights` (..., frame).

    Noise gives about 0.33 and a voice 0.4 to 0.7. `stress` favours the frames that fit best. The bands must be evenly
    spaced.
    """
    ripple = (power / nonzero(moving_average(power, ENVELOPE_BANDS, -2))).sqrt()
    ripple = ripple - moving_average(ripple, ENVELOPE_BANDS, -2)
    lowest, highest = map(math.log2, PITCHES_HZ)
    octaves = torch.linspace(lowest, highest, PITCH_STEPS, dtype=power.dtype, device=power.device)
    combs = (2 * math.pi * frequencies_hz / octaves.exp2().unsqueeze(-1)).cos()
    fits = combs @ ripple / nonzero(ripple.square().sum(-2, keepdim=True) * len(frequencies_hz) / 2).sqrt()
    # A voice keeps its pitch from one frame to the next, and a chance fit does not.
    held = (fits + torch.nn.functional.pad(fits, (1, -1))).amax(-2) / 2
    weights = weights * held.clamp(min=0) ** stress
    return (held * weights).sum(-1) / nonzero(weights.sum(-1))
