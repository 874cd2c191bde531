"""Skips work that cannot change the result."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.errors import InputError


class Shortcuts(NamedTuple):
    """Knowing what to skip takes a read from the device. Where that is not `allowed`, all the work is done."""

    allowed: bool
    least_slots: int = 1

    def surely(self, condition: Tensor) -> bool:
        return self.allowed and bool(condition.all())

    def occupied(self, is_occupied: Tensor, *slots: Tensor) -> Sequence[Tensor]:
        """Each of `slots` (..., slot, anything) without those that no item needs. `is_occupied` is (..., slot)."""
        count = max(self.least_slots, int(is_occupied.sum(-1).max())) if self.allowed else is_occupied.shape[-1]
        return slots if count == is_occupied.shape[-1] else occupied_first(is_occupied, count, *slots)


def occupied_first(is_occupied: Tensor, count: int, *slots: Tensor) -> list[Tensor]:
    """So many of each of `slots`, the occupied ones first."""
    order = is_occupied.argsort(dim=-1, descending=True, stable=True).narrow(-1, 0, count)

    def picked(values: Tensor) -> Tensor:
        inner = values.shape[order.ndim :]
        return values.gather(order.ndim - 1, order.view(order.shape + (1,) * len(inner)).expand(*order.shape, *inner))

    return [picked(values) for values in slots]


def collate(recordings: Sequence[Any]) -> tuple[Tensor, Tensor]:
    """Pad (channel, time) recordings into (batch, channel, time), and give their lengths.

    Fit to be a DataLoader's `collate_fn`.

    >>> batch, lengths = collate([torch.ones(2, 5), torch.ones(2, 3)])
    >>> batch.shape, lengths
    (torch.Size([2, 2, 5]), tensor([5, 3]))
    """
    if wrong := [
        type(item).__name__
        for item in recordings
        if not isinstance(item, Tensor | np.ndarray) and not _is_numbers(item)
    ]:
        raise InputError(
            f"collate takes waveforms, but an item is a {wrong[0]}; pick the waveform out of each, "
            "as in collate([item[0] for item in batch])"
        )
    tensors = [torch.as_tensor(recording) for recording in recordings]
    shapes = {tuple(tensor.shape[:-1]) for tensor in tensors}
    if len(shapes) != 1:
        raise InputError(f"recordings must be (channel, time) with equal channels, but they begin {sorted(shapes)}")
    lengths = [tensor.shape[-1] for tensor in tensors]
    return torch.stack([pad(tensor, (0, max(lengths) - tensor.shape[-1])) for tensor in tensors]), torch.tensor(lengths)


def _is_numbers(item: Any) -> bool:
    """Whether it is nested lists that make one array."""
    try:
        return torch.as_tensor(item).ndim > 0
    except (TypeError, ValueError, RuntimeError):
        return False
