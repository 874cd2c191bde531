"""The data matrix of linear prediction, and how much of it a recording can support."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def past_frames(bands: Tensor, taps: int, delay: int, step: int = 1) -> Tensor:
    """The transposed data matrix: (band, channel, frame) to (band, taps * channel, frame), oldest lag first.

    It has a column for every `step`-th frame.
    """
    frames = bands.shape[-1]
    padded = pad(bands, (taps + delay - 1, 0)).narrow(-1, 0, frames + taps - 1)
    return padded.unfold(-1, frames, 1)[..., ::step].transpose(1, 2).flatten(1, 2)


def affordable_taps(taps: int, coefficients: int | None, channels: int) -> int:
    """Cost follows taps times channels, and few microphones need the longer filter that this gives them."""
    return taps if coefficients is None else min(taps, max(2, coefficients // channels))


def usable_taps(sounding: Tensor, channels: int, taps: int, frames_per_coefficient: float) -> tuple[int, Tensor]:
    """Shorten the filter where it would have enough coefficients to predict, and so erase, the talker.

    Returns the length that a recording without silence gets, and each item's own, as (..., 1, 1, 1).
    """
    frames_per_tap = frames_per_coefficient * channels
    longest = max(1, min(taps, int(sounding.shape[-1] / frames_per_tap)))
    return longest, (sounding.sum(-1, keepdim=True) / frames_per_tap).floor()


def tap_mask(own_taps: Tensor, taps: int, channels: int) -> Tensor:
    """One for each row of `past_frames` that lies within an item's own filter: (..., taps * channel, 1)."""
    lag = taps - 1 - torch.arange(taps * channels, device=own_taps.device).unsqueeze(-1) // channels
    return (lag < own_taps).to(own_taps.dtype)
