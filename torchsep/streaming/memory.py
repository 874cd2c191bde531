"""The covariances that separation carries from block to block. A block of the user's own sees each window by itself."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsep import nn
from torchsep.functional.separation.beamformer import SpatialSums, noise_shares, spatial_sums, steer
from torchsep.functional.support.covariance import covariance
from torchsep.nn.block import is_stock
from torchsep.pipeline.extraction import Extraction, Levels
from torchsep.streaming.schedule import Schedule
from torchsep.streaming.talkers import distance_deg

FORGET_AFTER_DEG = 10.0


class Memory:
    """Statistics fade with time, and faster as the talkers that they describe move."""

    def __init__(self, schedule: Schedule) -> None:
        self.fade = math.exp(-schedule.block_s / schedule.memory_s)
        self.levels, self.dry, self.beams = (_Sum(), _Sum()), _Sum(), (_PooledBeamformer(), _PooledBeamformer())
        self.directions: dict[int, Tensor] = {}

    def pooled(
        self, extraction: Extraction, levels: Levels, outputs: Sequence[int], directions: Tensor
    ) -> tuple[Extraction, Levels]:
        """For one block, whose rows are the talkers on `outputs`: both with the earlier blocks' statistics added."""
        kept = {}
        for output, direction in zip(outputs, directions, strict=True):
            before = self.directions.get(output, direction)
            moved_deg = 0.0 if direction.isnan().any() else distance_deg(direction, before)
            kept[output] = self.fade * math.exp(-((moved_deg / FORGET_AFTER_DEG) ** 2))
            self.directions[output] = direction
        least = min(kept.values())

        if (chain := extraction.chain) is not None and is_stock(block := chain.separation, nn.GeometricSeparation):

            def separation(spectrum: Tensor, steering: Tensor) -> tuple[Tensor, Tensor]:
                return block.with_covariance(spectrum, steering, self.dry.add(least, covariance(spectrum)))

            extraction = replace(extraction, chain=replace(chain, separation=separation))
        if extraction.beamformers and is_stock(extraction.beamformers[0], nn.Beamformer):
            extraction = replace(extraction, beamformers=[partial(beam, kept) for beam in self.beams])
        return extraction, Levels(*(total.add(least, new) for total, new in zip(self.levels, levels, strict=True)))


class _Sum:
    def __init__(self) -> None:
        self.total: Tensor | float = 0.0

    def add(self, kept: float, statistic: Tensor) -> Tensor:
        self.total = total = statistic + kept * self.total
        return total


class _PooledBeamformer:
    """`functional.beamform`, with each talker's sums added up over the blocks."""

    def __init__(self) -> None:
        self.totals: dict[int, SpatialSums] = {}

    def __call__(
        self,
        kept: dict[int, float],
        spectrum: Tensor,
        masks: Tensor,
        steering: Tensor,
        source_power: Tensor | None = None,
        *,
        activity: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """`kept` is the share of each row's past that still holds. A talker's noise changes when anyone moves."""
        others = noise_shares(spectrum, masks, activity)
        sums = spatial_sums(spectrum, masks, others, source_power)
        for row, (output, own) in enumerate(kept.items()):
            shares = (own, *[min(kept.values())] * 2)
            before: Iterable[Tensor | float] = self.totals.get(output, (0.0,) * len(sums))
            parts = zip(sums, shares, before, strict=True)
            self.totals[output] = SpatialSums(*(new[row] + share * old for new, share, old in parts))
        totals = SpatialSums(*map(torch.stack, zip(*(self.totals[output] for output in kept), strict=True)))
        return steer(spectrum, totals, steering, None if source_power is None else others)
