"""The covariances that separation carries from block to block."""

import math
from collections.abc import Hashable

import torch
from torch import Tensor

from torchsep.functional.covariance import Carry
from torchsep.streaming.schedule import Schedule
from torchsep.streaming.talkers import distance_deg

FORGET_AFTER_DEG = 10.0
SHARED = ("dry", "energy")  # the other statistics have a row for each talker


class Memory:
    """Statistics fade with time, and faster as the talkers that they describe move."""

    def __init__(self, schedule: Schedule) -> None:
        self.fade = math.exp(-schedule.block_s / schedule.memory_s)
        self.sums: dict[Hashable, Tensor] = {}
        self.directions: dict[int, Tensor] = {}

    def step(self, outputs: list[int], directions: Tensor) -> Carry:
        """The `Carry` for one block, whose rows are the talkers on `outputs`."""
        kept = {}
        for output, direction in zip(outputs, directions, strict=True):
            moved_deg = distance_deg(direction, self.directions.get(output, direction))
            kept[output] = self.fade * math.exp(-((moved_deg / FORGET_AFTER_DEG) ** 2))
            self.directions[output] = direction
        kept_of_all = min(kept.values())

        def carry(name: str, statistic: Tensor) -> Tensor:
            if name in SHARED:
                return self._add(name, statistic, kept_of_all)
            rows = zip(outputs, statistic, strict=True)
            own = name.endswith("target")
            return torch.stack([self._add((name, k), row, kept[k] if own else kept_of_all) for k, row in rows])

        return carry

    def _add(self, key: Hashable, statistic: Tensor, kept: float) -> Tensor:
        self.sums[key] = statistic + kept * self.sums.get(key, 0)
        return self.sums[key]
