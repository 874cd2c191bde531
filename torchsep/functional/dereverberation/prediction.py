"""The data matrix of linear prediction, and how much of it a recording can support."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.tables import table


def past_frames(bands: Tensor, taps: int, delay: int) -> Tensor:
    """The transposed data matrix: (band, channel, frame) to (band, taps * channel, frame), oldest lag first."""
    frames = bands.shape[-1]
    padded = pad(bands, (taps + delay - 1, 0)).narrow(-1, 0, frames + taps - 1)
    return padded.unfold(-1, frames, 1).transpose(1, 2).flatten(1, 2)


def affordable_taps(taps: int, coefficients: int | None, channels: int) -> int:
    """Cost follows taps times channels, and few microphones need the longer filter that this gives them."""
    return taps if coefficients is None else min(taps, max(2, coefficients // channels))


def longest_filter(frames: int, channels: int, taps: int, frames_per_coefficient: float) -> int:
    """A filter is shortened where it would have enough coefficients to predict, and so erase, the talker."""
    return max(1, min(taps, int(frames / (frames_per_coefficient * channels))))


def usable_taps(sounding: Tensor, channels: int, taps: int, frames_per_coefficient: float) -> tuple[int, Tensor]:
    """The `longest_filter`, and one for each row of `past_frames` that an item's own sounding frames can support.

    The second is (..., 1, taps * channel, 1).
    """
    taps = longest_filter(sounding.shape[-1], channels, taps, frames_per_coefficient)
    needed = _frames_needed(taps, channels, frames_per_coefficient, like=sounding)
    return taps, (needed <= sounding.sum(-1, keepdim=True)).to(sounding.dtype)


@table
def _frames_needed(
    taps: int, channels: int, per_coefficient: float, dtype: torch.dtype, device: torch.device
) -> Tensor:
    lengths = torch.arange(taps, 0, -1, dtype=dtype, device=device).repeat_interleave(channels)
    return lengths.unsqueeze(-1) * (per_coefficient * channels)
