"""What tells a voice from a fan, clatter or babble: it pauses, and it has harmonics."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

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
    active = weighted_mean(envelope, activity.square())
    return 10 * (active / (quiet_level(envelope, sounding).squeeze(-1) + 1e-4 * nonzero(active))).clamp(min=1).log10()


class Combs:
    """Combs of harmonics over evenly spaced bands, one for each pitch."""

    def __init__(self, frequencies_hz: Tensor) -> None:
        bands, dtype, device = len(frequencies_hz), frequencies_hz.dtype, frequencies_hz.device
        lowest, highest = map(math.log10, PITCHES_HZ)
        pitches_hz = torch.logspace(lowest, highest, PITCH_STEPS, dtype=dtype, device=device)
        self.teeth = (2 * math.pi * frequencies_hz / pitches_hz.unsqueeze(-1)).cos() / math.sqrt(2 * bands)
        self.envelope = moving_average(torch.eye(bands, dtype=dtype, device=device), ENVELOPE_BANDS, -2)

    def fit(self, power: Tensor) -> Tensor:
        """How well the best comb fits each frame of (..., band, frame). Noise gives about 0.33, a voice 0.4 to 0.7."""
        ripple = (power / nonzero(self.envelope @ power)).sqrt()
        ripple = ripple - self.envelope @ ripple
        ripple = ripple * nonzero(ripple.square().sum(-2, keepdim=True)).rsqrt()
        # A voice keeps its pitch from one frame to the next, and a chance fit does not.
        return (self.teeth @ (ripple + pad(ripple, (1, -1)))).amax(-2)


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Over the frames."""
    return (values * weights).sum(-1) / nonzero(weights.sum(-1))
