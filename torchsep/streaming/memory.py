"""The covariances that separation carries from block to block."""

import math
from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from torchsep.functional.separation.beamformer import BeamformerSums
from torchsep.pipeline.extraction import Carries
from torchsep.streaming.schedule import Schedule
from torchsep.streaming.talkers import distance_deg

FORGET_AFTER_DEG = 10.0


class Memory:
    """Statistics fade with time, and faster as the talkers that they describe move."""

    def __init__(self, schedule: Schedule) -> None:
        self.fade = math.exp(-schedule.block_s / schedule.memory_s)
        self.energy, self.rumble, self.dry = _Sum(), _Sum(), _Sum()
        self.beamformer, self.own_beamformer = _TalkerSums(), _TalkerSums()
        self.directions: dict[int, Tensor] = {}

    def step(self, outputs: list[int], directions: Tensor) -> Carries:
        """The carries for one block, whose rows are the talkers on `outputs`."""
        kept = {}
        for output, direction in zip(outputs, directions, strict=True):
            before = self.directions.get(output, direction)
            moved_deg = 0.0 if direction.isnan().any() else distance_deg(direction, before)
            kept[output] = self.fade * math.exp(-((moved_deg / FORGET_AFTER_DEG) ** 2))
            self.directions[output] = direction
        energy, rumble, dry = (partial(one.add, min(kept.values())) for one in (self.energy, self.rumble, self.dry))
        return Carries(energy, rumble, dry, partial(self.beamformer.add, kept), partial(self.own_beamformer.add, kept))


class _Sum:
    def __init__(self) -> None:
        self.total: Tensor | float = 0.0

    def add(self, kept: float, statistic: Tensor) -> Tensor:
        self.total = total = statistic + kept * self.total
        return total


class _TalkerSums:
    def __init__(self) -> None:
        self.totals: dict[int, BeamformerSums] = {}

    def add(self, kept: dict[int, float], sums: BeamformerSums) -> BeamformerSums:
        """`kept` is the share of each row's past that still holds. A talker's noise changes when anyone moves."""
        for row, (output, own) in enumerate(kept.items()):
            shares = (own, *[min(kept.values())] * 2)
            before: Iterable[Tensor | float] = self.totals.get(output, (0.0,) * len(sums))
            parts = zip(sums, shares, before, strict=True)
            self.totals[output] = BeamformerSums(*(new[row] + share * old for new, share, old in parts))
        return BeamformerSums(*map(torch.stack, zip(*(self.totals[output] for output in kept), strict=True)))
