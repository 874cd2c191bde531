"""The last gains, for what no beam can cancel. Each is a factor on tracks (..., source, freq, frame)."""

import math

import torch
from torch import Tensor

from torchsep.functional.support.levels import QUIET_SHARE, quiet_level
from torchsep.functional.support.linalg import nonzero
from torchsep.functional.support.smoothing import moving_average, moving_sum, ramp

SURELY_ACTIVE, FADE_FRAMES = 0.25, 9
GATE_FRAMES, GATE_FLOOR = 17, 0.1
LEAST_OWN_SHARE = 0.2  # a higher one cuts into real voices in overlap
MASK_FLOOR = 0.05
NOISE_OVER_QUIET = -1 / math.log(1 - QUIET_SHARE)  # a steady noise's mean power, over its `quiet_level`


def turn_gain(activity: Tensor) -> Tensor:
    """Fades each track in and out with its turns (..., source, frame)."""
    return 1 - moving_average(ramp(activity, SURELY_ACTIVE, 0), FADE_FRAMES, -1).unsqueeze(-2)


def leak_gate(powers: Tensor, masks: Tensor) -> Tensor:
    """Attenuates a track while most of it lies in the other talkers' masks, since its own is then silent."""
    own, every = (moving_sum((powers * x).sum(-2, True), GATE_FRAMES, -1) for x in (masks, masks.sum(-3, True)))
    return _gate(own, LEAST_OWN_SHARE * every)


def pause_gate(powers: Tensor, noise_power: Tensor) -> Tensor:
    """Attenuates a track while it hardly rises above its steady noise."""
    level, noise = moving_average(powers.sum(-2, True), GATE_FRAMES, -1), noise_power.sum(-2, True)
    return _gate(level - noise, noise)


def _gate(voice: Tensor, enough: Tensor) -> Tensor:
    """Open where nothing speaks against the voice, as in frames that were not searched and so have no masks."""
    return torch.where(voice < enough, voice / nonzero(enough), 1.0).clamp(min=GATE_FLOOR)


def mask_gain(masks: Tensor) -> Tensor:
    """No beam cancels as many talkers as there are microphones, so there the masks must do the rest."""
    return (masks + MASK_FLOOR).sqrt()


def steady_noise(powers: Tensor, sounding: Tensor) -> Tensor:
    """With no other channel to compare with, the noise shows only in the pauses: (..., source, freq, 1)."""
    return NOISE_OVER_QUIET * quiet_level(powers, sounding)
