"""Repairs clipped and wrapped samples, and says how many there were."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep import nn
from torchsep.functional.channels.overload import (
    clipped_samples,
    declip,
    measure_overload,
    seems_overloaded,
    seems_wrapped,
    unwrap,
)
from torchsep.functional.stft import pad_to_frames
from torchsep.functional.support.host import fetched
from torchsep.pipeline.base import Pipeline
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
    found: list[Overload]  # in each item
    damage: Tensor | None = None  # (item, time): the share of the channels that were out of range


def repair_overload(batch: Tensor, lengths: Sequence[int], sample_rate: int) -> Repair:
    """For (item, channel, time), with zeros past the `lengths`. Gradients pass as if the repair were a constant."""
    totals = [batch.shape[1] * length for length in lengths]
    at_rail, *signs = fetched(*measure_overload(batch.detach()))
    if not seems_overloaded(at_rail, *signs).any():
        return Repair(batch, [Overload(total=total) for total in totals])
    damaged = clipped_samples(repaired := batch.detach().clone())
    counts = damaged.count_nonzero(-1)
    clipped, wrapped = counts.sum(-1).tolist(), [0] * len(batch)
    if any(clipped):
        is_restorable = counts < MOST_RESTORED * counts.new_tensor(lengths).unsqueeze(-1)
        repaired = declip(repaired, damaged & is_restorable.unsqueeze(-1), sample_rate)
    for item in np.flatnonzero(seems_wrapped(*signs) & np.equal(clipped, 0)).tolist():  # a recorder does just one
        own = repaired[item, :, : lengths[item]]
        own.copy_(unwrap(own, sample_rate))
        damaged[item] = repaired[item] != batch[item]
        wrapped[item] = int(damaged[item].sum())
    found = list(map(Overload, clipped, wrapped, totals))
    if not any(clipped + wrapped):
        return Repair(batch, found)
    return Repair(batch + (repaired - batch).detach(), found, damaged.to(batch.dtype).mean(1))


def repair_items(
    pipeline: Pipeline, waveform: Tensor, lengths: Tensor | None, chosen: np.ndarray
) -> tuple[Tensor, Tensor | None]:
    """Repair the `chosen` (...) items together, and warn. Also gives the intact frames (..., frame), if any is not."""
    stft, samples, batch = pipeline.stft, waveform.shape[-1], waveform.reshape(-1, *waveform.shape[-2:])
    items = torch.as_tensor(np.flatnonzero(chosen), device=batch.device)
    ends = (torch.full_like(items, samples) if lengths is None else lengths.flatten()[items]).unsqueeze(-1)
    own = torch.where(torch.arange(samples, device=ends.device) < ends.unsqueeze(-1), batch[items], 0)
    own, found, damage = repair_overload(own, ends.flatten().tolist(), pipeline.sample_rate)
    for item, overload in zip(np.argwhere(chosen).tolist(), found, strict=True):
        overload.warn(item)
    if damage is None:
        return waveform, None
    damage = pad_to_frames(damage, stft.window_length, stft.hop_length)
    intact = intact_frames(damage, stft, ends + stft.window_length - stft.hop_length)
    intact = intact.new_ones(len(batch), intact.shape[-1]).index_copy(0, items, intact)
    return batch.index_copy(0, items, own).view(waveform.shape), intact.view(*waveform.shape[:-2], -1)


def intact_frames(damage: Tensor, stft: nn.STFT, ends: Tensor | float = math.inf) -> Tensor:
    """For each whole window of `Repair.damage`. Where most before the `ends` are damaged, the better half passes."""
    amount = damage.unfold(-1, stft.window_length, stft.hop_length).sum(-1)
    is_padding = torch.arange(amount.shape[-1], device=amount.device) * stft.hop_length >= ends
    return amount <= amount.masked_fill(is_padding, torch.nan).nanquantile(1 - MOST_KEPT_OUT, -1, keepdim=True)


def restored_blocks(blocks: Iterable[Tensor], sample_rate: int, item: Sequence[int] = ()) -> Iterator[Tensor]:
    """For audio that is about to be resampled, which would round off the flat tops by which clipping is known."""
    total = Overload()
    for block in blocks:
        (repaired,), (found,), _ = repair_overload(block[None], block.shape[-1:], sample_rate)
        total = total.plus(found)
        yield repaired
    total.warn(item)
