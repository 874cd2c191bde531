"""Repairs clipped and wrapped samples, and says how many there were."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep import nn
from torchsep.functional.channels.overload import clipped_samples, declip, unwrap
from torchsep.pipeline.notices import ItemWarning

MOST_RESTORED = 0.3  # of a channel's samples; past this, too little is left to restore the rest from
MOST_KEPT_OUT = 0.5  # of the frames


class Overload(NamedTuple):
    """Numbers of samples."""

    clipped: int = 0
    wrapped: int = 0
    total: int = 0

    def plus(self, other: "Overload") -> "Overload":
        return Overload(*map(sum, zip(self, other, strict=True)))

    def warn(self, item: Sequence[int] = ()) -> None:
        for count, damage in ((self.clipped, "are clipped"), (self.wrapped, "overflowed and wrapped round")):
            if count:
                share = f"{100 * count / self.total:.2f}%" if count >= 1e-4 * self.total else "under 0.01%"
                text = f"{share} of the samples {damage}, and are repaired as far as can be; record at a lower gain"
                warnings.warn(ItemWarning(text, item), stacklevel=2)


class Repair(NamedTuple):
    waveform: Tensor  # the very input, if nothing was wrong
    found: Overload
    damage: Tensor | None = None  # (time,): the share of the channels that were out of range


def repair_overload(waveform: Tensor, sample_rate: int) -> Repair:
    """One recording (channel, time). Gradients pass as if the repair were a constant."""
    with torch.no_grad():
        clipped = clipped_samples(waveform)
        repaired = waveform if clipped.any() else unwrap(waveform, sample_rate)  # a recorder does one or the other
        wrapped = None if repaired is waveform else repaired != waveform
        found = Overload(int(clipped.count_nonzero()), 0 if wrapped is None else int(wrapped.sum()), waveform.numel())
        if not found.clipped and not found.wrapped:
            return Repair(waveform, found)
        if found.clipped:
            repaired = declip(repaired, clipped & (clipped.float().mean(-1, keepdim=True) < MOST_RESTORED), sample_rate)
    damage = (clipped if wrapped is None else clipped | wrapped).to(waveform.dtype).mean(0)
    return Repair(waveform + (repaired - waveform).detach(), found, damage)


def intact_frames(damage: Tensor, stft: nn.STFT) -> Tensor:
    """For each whole window of `Repair.damage`. Where most frames are damaged, the better half passes."""
    amount = damage.unfold(-1, stft.window_length, stft.hop_length).sum(-1)
    return amount <= amount.quantile(1 - MOST_KEPT_OUT)


def restored_blocks(blocks: Iterable[Tensor], sample_rate: int, item: Sequence[int] = ()) -> Iterator[Tensor]:
    """For audio that is about to be resampled, which would round off the flat tops by which clipping is known."""
    total = Overload()
    for block in blocks:
        repaired, found, _ = repair_overload(block, sample_rate)
        total = total.plus(found)
        yield repaired
    total.warn(item)
