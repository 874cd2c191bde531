"""Skips work that cannot change the result."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor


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
