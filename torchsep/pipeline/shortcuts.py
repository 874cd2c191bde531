"""Skips work that cannot change the result."""

from typing import NamedTuple

from torch import Tensor


class Shortcuts(NamedTuple):
    """Knowing what to skip takes a read from the device. Where that is not `allowed`, all the work is done."""

    allowed: bool
    least_slots: int = 1

    def surely(self, condition: Tensor) -> bool:
        return self.allowed and bool(condition.all())

    def occupied(self, slots: Tensor, is_occupied: Tensor) -> Tensor:
        """`slots` (..., slot, anything) without those that no item needs. `is_occupied` is (..., slot)."""
        if not self.allowed:
            return slots
        return occupied_first(slots, is_occupied, max(self.least_slots, int(is_occupied.sum(-1).max())))


def occupied_first(slots: Tensor, is_occupied: Tensor, count: int) -> Tensor:
    """So many of `slots` (..., slot, anything), the occupied ones first."""
    order, inner = (~is_occupied).argsort(dim=-1, stable=True).narrow(-1, 0, count), slots.shape[is_occupied.ndim :]
    return slots.gather(order.ndim - 1, order.view(order.shape + (1,) * len(inner)).expand(*order.shape, *inner))
