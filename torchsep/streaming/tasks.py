"""What the engine does with each block. A task lasts for one recording."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsep.limits import MAX_COUNTED_SOURCES
from torchsep.pipeline.base import Pipeline, TalkerPipeline
from torchsep.pipeline.extraction import extract
from torchsep.pipeline.front import Spectra
from torchsep.pipeline.proposal import Proposal, find_talkers, given_talkers
from torchsep.streaming.memory import Memory
from torchsep.streaming.schedule import Schedule
from torchsep.streaming.talkers import TalkerRegister


class Window(NamedTuple):
    spectra: Spectra  # the block, with its context and lookahead
    searched: Spectra | None  # where to look for talkers, if this step does
    time_s: float  # of the block's middle


class Task:
    """Passes on the dereverberated channels. The other tasks build on it."""

    def __init__(self, pipeline: Pipeline, schedule: Schedule) -> None:
        self.pipeline, self.schedule = pipeline, schedule

    def process(self, window: Window) -> tuple[Tensor, Tensor]:
        """The linear and the post-filtered spectra of the window's frames: (row, freq, frame)."""
        return window.spectra.dry, window.spectra.dry

    def skip(self, channels: int) -> int:
        """Pass over a block of digital silence, and return the number of rows."""
        return channels

    def directions(self, like: Tensor) -> Tensor:
        """Where the talkers were last heard: (talker, 3)."""
        return like.new_zeros(0, 3)


class Locating(Task):
    """Keeps a register of the talkers: the pipeline's `num_sources` of them, or else up to `capacity`."""

    pipeline: TalkerPipeline

    def __init__(self, pipeline: TalkerPipeline, schedule: Schedule, capacity: int = MAX_COUNTED_SOURCES) -> None:
        super().__init__(pipeline, schedule)
        asked = pipeline.num_sources
        self.register = TalkerRegister(asked or capacity, schedule.talkers_move, expected=asked is not None)
        self.heard: list[int] = []

    def process(self, window: Window) -> tuple[Tensor, Tensor]:
        if window.searched is not None:
            found = find_talkers(self.pipeline, window.searched.dry, None, self.register.capacity)
            self.heard = self.register.update(
                found.directions[found.heard], found.evidence[found.heard].tolist(), window.time_s
            )
        return window.spectra.dry[:0], window.spectra.dry[:0]

    def skip(self, channels: int) -> int:
        self.heard = []
        return len(self.register.talkers)

    def directions(self, like: Tensor) -> Tensor:
        talkers = self.register.talkers
        return torch.stack([talker.direction for talker in talkers]) if talkers else like.new_zeros(0, 3)


class Separating(Locating):
    """A row for each talker in the register."""

    def __init__(self, pipeline: TalkerPipeline, schedule: Schedule, capacity: int = MAX_COUNTED_SOURCES) -> None:
        super().__init__(pipeline, schedule, capacity)
        self.memory = Memory(schedule)

    def process(self, window: Window) -> tuple[Tensor, Tensor]:
        super().process(window)
        dry = window.spectra.dry
        # Without lookahead, a talker's return is noticed late, so every known talker stays in the model.
        rows = self.heard if self.schedule.lookahead_s else list(range(len(self.register.talkers)))
        linear, filtered = dry.new_zeros(2, len(self.register.talkers), *dry.shape[1:])
        if rows:
            directions = self.directions(dry.real)[rows]
            everyone = torch.ones(len(rows), dtype=torch.bool, device=dry.device)
            proposal = Proposal(directions, everyone, everyone, everyone.sum(), len(rows))
            carries = self.memory.step(rows, directions)
            linear[rows], filtered[rows] = extract(self.pipeline, window.spectra, proposal, carries)
        return linear, filtered


class Aiming(Locating):
    """A row for each given direction."""

    def __init__(self, pipeline: TalkerPipeline, schedule: Schedule, azimuth_deg: Any, elevation_deg: Any) -> None:
        super().__init__(pipeline, schedule)
        self.angles = azimuth_deg, elevation_deg

    def process(self, window: Window) -> tuple[Tensor, Tensor]:
        given = given_talkers(self.pipeline, window.spectra.dry, *self.angles)
        self.register.hold(given.directions[: given.outputs])
        return extract(self.pipeline, window.spectra, given)
