"""Repairs clipped and wrapped samples, and says how many there were."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.channels.overload import (
    clipped_samples,
    declip,
    measure_overload,
    seems_overloaded,
    seems_wrapped,
    unwrap,
)
from torchsep.findings import Finding, Kind
from torchsep.functional.support.host import fetched
from torchsep.nn import protocols

MOST_RESTORED = 0.3  # of a channel's samples; past this, too little is left to restore the rest from
MOST_KEPT_OUT = 0.5  # of the frames


class Overload(NamedTuple):
    """Numbers of samples, (...)."""

    clipped: np.ndarray | int = 0
    wrapped: np.ndarray | int = 0
    total: np.ndarray | int = 0

    @property
    def damaged(self) -> np.ndarray | int:
        return self.clipped + self.wrapped

    def plus(self, other: "Overload") -> "Overload":
        return Overload(*map(np.add, self, other))

    def findings(self) -> list[Finding]:
        counts, kinds = np.stack(np.broadcast_arrays(*self), -1), (Kind.CLIPPED, Kind.WRAPPED)
        return [
            Finding(kinds[kind], tuple(item), (float(counts[(*item, kind)] / counts[(*item, 2)]),))
            for *item, kind in np.argwhere(counts[..., :2]).tolist()
        ]


class Repair(NamedTuple):
    waveform: Tensor  # the very input, if nothing was wrong
    found: Overload
    damage: Tensor | None = None  # (..., time): the share of the channels that were out of range


def repair_overload(waveform: Tensor, sample_rate: int, lengths: Tensor | None = None) -> Repair:
    """For (..., channel, time), with zeros past the `lengths`. Gradients pass as if the repair were a constant."""
    if lengths is None:
        lengths = torch.full(waveform.shape[:-2], waveform.shape[-1], device=waveform.device)
    at_rail, near, leaps, totals = fetched(*measure_overload(waveform.detach()), waveform.shape[-2] * lengths)
    if not seems_overloaded(at_rail, near, leaps).any():
        return Repair(waveform, Overload(total=totals))
    damaged = clipped_samples(repaired := waveform.detach().clone())
    counts = damaged.count_nonzero(-1)
    (clipped,) = fetched(counts.sum(-1))
    if (items := torch.as_tensor(clipped > 0)).any():
        restorable = damaged & (counts < MOST_RESTORED * lengths.unsqueeze(-1)).unsqueeze(-1)
        repaired[items] = declip(repaired[items], restorable[items], sample_rate)
    if (items := torch.as_tensor(seems_wrapped(near, leaps) & (clipped == 0))).any():  # a recorder does just one
        repaired[items] = unwrap(repaired[items], sample_rate, lengths[items])
        damaged |= repaired != waveform
    (changed,) = fetched(damaged.count_nonzero((-2, -1)))
    found = Overload(clipped, changed - clipped, totals)
    if not changed.any():
        return Repair(waveform, found)
    return Repair(waveform + (repaired - waveform).detach(), found, damaged.to(waveform.dtype).mean(-2))


def intact_frames(damage: Tensor, stft: protocols.STFT, ends: Tensor | float = math.inf) -> Tensor:
    """For each whole window of `Repair.damage`. Where most before the `ends` are damaged, the better half passes."""
    amount = damage.unfold(-1, stft.window_length, stft.hop_length).sum(-1)
    is_padding = torch.arange(amount.shape[-1], device=amount.device) * stft.hop_length >= ends
    return amount <= amount.masked_fill(is_padding, torch.nan).nanquantile(1 - MOST_KEPT_OUT, -1, keepdim=True)


def restored_blocks(blocks: Iterable[Tensor], sample_rate: int, findings: list[Finding]) -> Iterator[Tensor]:
    """For audio that is about to be resampled, which would round off the flat tops by which clipping is known.

    After the last block, it adds to `findings`.
    """
    total = Overload()
    for block in blocks:
        repaired, found, _ = repair_overload(block, sample_rate)
        total = total.plus(found)
        yield repaired
    findings += total.findings()
