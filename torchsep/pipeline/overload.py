"""Repairs clipped and wrapped samples, and says how many there were."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.overload import clipped_samples, declip, unwrap
from torchsep.pipeline.notices import ItemWarning

MOST_RESTORED = 0.3  # of a channel's samples; past this, too little is left to restore the rest from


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
                text = f"{share} of the samples {damage}, and were estimated anew; record at a lower gain"
                warnings.warn(ItemWarning(text, item), stacklevel=2)


def repair_overload(waveform: Tensor, sample_rate: int) -> tuple[Tensor, Overload]:
    """One recording (channel, time). Gradients pass as if the repair were a constant."""
    with torch.no_grad():
        repaired = unwrap(waveform)
        wrapped = 0 if repaired is waveform else int((repaired != waveform).count_nonzero())
        clipped = clipped_samples(repaired)
        found = Overload(int(clipped.count_nonzero()), wrapped, waveform.numel())
        if found.clipped:
            repaired = declip(repaired, clipped & (clipped.float().mean(-1, keepdim=True) < MOST_RESTORED), sample_rate)
    return waveform + (repaired - waveform).detach() if found.clipped or wrapped else waveform, found
