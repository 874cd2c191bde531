"""Skips work that cannot change the result."""

from typing import NamedTuple

import torch
from torch import Tensor


class Shortcuts(NamedTuple):
    """Knowing what to skip takes a read from the device. Where that is not `allowed`, all the work is done."""

    allowed: bool

    def surely(self, condition: Tensor) -> bool:
        return self.allowed and bool(condition.all())

    def occupied(self, slots: Tensor, is_occupied: Tensor) -> Tensor:
        """`slots` (..., slot, anything) without those that no item needs. `is_occupied` is (..., slot)."""
        if not self.allowed:
            return slots
        order = (~is_occupied).argsort(dim=-1, stable=True).narrow(-1, 0, max(1, int(is_occupied.sum(-1).max())))
        inner = slots.shape[order.ndim :]
        return torch.gather(
            slots, order.ndim - 1, order.view(order.shape + (1,) * len(inner)).expand(*order.shape, *inner)
        )
