"""What the engine does with each block. A task lasts for one recording."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.findings import Finding
from torchsep.functional.clustering.subsample import take_subsample
from torchsep.functional.clustering.transfer_functions import transfer_function_masks
from torchsep.functional.support.host import sent
from torchsep.pipeline.base import Pipeline, TalkerPipeline
from torchsep.pipeline.extraction import Levels, Tracks
from torchsep.pipeline.front import Spectra
from torchsep.pipeline.proposal import Proposal, References, lost_references
from torchsep.pipeline.survey import Survey
from torchsep.streaming.listening import NOBODY, Listener
from torchsep.streaming.memory import Memory
from torchsep.streaming.schedule import Schedule
from torchsep.streaming.talkers import SAME_TALKER_DEG, Talker, distance_deg

LISTEN_WHEN_FULL = 3  # times as rarely
ALL = -1


class Window(NamedTuple):
    spectra: Spectra  # the block, with its context and lookahead
    searched: Spectra | None  # where to look for talkers, if this step does
    past: Callable[[], Spectra]  # gives `spectra`, and as much before it as a search would hear
    time_s: float  # of the block's middle


class Rows(NamedTuple):
    """Spectra (row, freq, frame) of a window's frames, for some of `total` outputs. The others are silent."""

    linear: Tensor
    filtered: Tensor
    outputs: Sequence[int]
    total: int

    @classmethod
    def of_all(cls, linear: Tensor, filtered: Tensor) -> "Rows":
        return cls(linear, filtered, range(len(linear)), len(linear))

    @classmethod
    def silent(cls, like: Tensor, total: int) -> "Rows":
        return cls(like[:0], like[:0], (), total)


class Task:
    """Passes on the dereverberated channels. The other tasks build on it."""

    survey = Survey(0)  # of the whole recording, unless it is live
    talkers: Sequence[Talker] = ()  # those found so far

    def __init__(self, pipeline: Pipeline, schedule: Schedule, reference: int | None = None) -> None:
        """`reference` is the microphone that all tracks are to keep the sound of."""
        self.pipeline, self.schedule, self.reference = pipeline, schedule, reference
        self.findings: list[Finding] = []  # that no step has told yet
        self.references: dict[int, int] = {}  # the reference microphone of each row so far, and of `ALL`

    @property
    def listen_every(self) -> int:
        return self.schedule.listen_every

    def process(self, window: Window) -> Rows:
        return Rows.of_all(window.spectra.dry, window.spectra.dry)

    def skip(self, channels: int) -> int:
        """Pass over a block of digital silence, and return the number of rows."""
        return channels

    def directions(self, like: Tensor) -> Tensor:
        """Where the talkers were last heard: (talker, 3)."""
        return torch.stack([talker.direction for talker in self.talkers]) if self.talkers else like.new_zeros(0, 3)

    def finish(self) -> None:
        """Add the findings that only the whole recording justifies."""

    def _extract(self, window: Window, proposal: Proposal, rows: Sequence[int], memory: Memory) -> Tracks:
        assert isinstance(self.pipeline, TalkerPipeline)
        spectra = window.spectra
        extraction, levels = self.pipeline.extraction, Levels.of(spectra, self.pipeline.sample_rate)
        extraction, levels = memory.pooled(extraction, levels, rows, proposal.directions[: len(rows)])
        has_references = self.pipeline.confirms or self.reference is not None
        references = self._references(spectra.dry, proposal, rows) if has_references else None
        return extraction(spectra, levels, proposal, references)

    def _references(self, dry: Tensor, proposal: Proposal, rows: Sequence[int]) -> References:
        """A change of reference microphone would be heard, so it happens only if that one fails."""
        held, offsets = self.references, self.survey.offsets
        retimed = None if offsets is None else sent(offsets.moved, dry)
        if self.reference is not None:
            asked = proposal.references(dry, retimed, self.reference)
            self.findings += lost_references(asked, self.reference)
            held |= dict.fromkeys((ALL, *rows), int(asked.common))
            return asked
        if stale := [row for row in (ALL, *rows) if row not in held or not dry[held[row]].any()]:
            best = proposal.references(dry, retimed)
            for row, channel in zip((ALL, *rows), torch.cat([best.common, best.own]).tolist(), strict=True):
                if row in stale:
                    held[row] = channel if row == ALL or self.pipeline.array is None else held[ALL]
        channels = torch.tensor([held[row] for row in (ALL, *rows)], device=dry.device)
        return References(channels[:1], channels[1:])


class Locating(Task):
    """Keeps a register of the talkers; see `Listener` for `outputs`."""

    pipeline: TalkerPipeline

    def __init__(
        self, pipeline: TalkerPipeline, schedule: Schedule, outputs: int | None = None, reference: int | None = None
    ) -> None:
        super().__init__(pipeline, schedule, reference)
        self.listener, self.heard = Listener(pipeline, self.findings, outputs), NOBODY
        self.register = self.listener.register
        self.talkers = self.register.talkers

    @property
    def listen_every(self) -> int:
        """Once every live output has its talker, none is waiting to be found."""
        is_full = self.register.replaces and len(self.talkers) == self.register.capacity
        return self.schedule.listen_every * (LISTEN_WHEN_FULL if is_full else 1)

    def process(self, window: Window) -> Rows:
        if window.searched is not None:
            self.heard = self.listener.listen(window.searched, window.time_s)
        return Rows.silent(window.spectra.dry, len(self.talkers))

    def skip(self, channels: int) -> int:
        self.heard = NOBODY
        return len(self.talkers)

    def finish(self) -> None:
        self.listener.finish()


class Separating(Locating):
    """A row for each talker in the register."""

    def __init__(
        self, pipeline: TalkerPipeline, schedule: Schedule, outputs: int | None = None, reference: int | None = None
    ) -> None:
        super().__init__(pipeline, schedule, outputs, reference)
        self.memory = Memory(schedule)

    def process(self, window: Window) -> Rows:
        super().process(window)
        dry = window.spectra.dry
        # Without lookahead, a talker's return is noticed late, so every known talker stays in the model.
        rows = self.heard.rows if self.schedule.lookahead_s else list(range(len(self.talkers)))
        if not rows:
            return Rows.silent(dry, len(self.talkers))
        directions = self.directions(dry.real)[rows]
        if self.pipeline.array is None:
            proposal = self._by_transfer(window, rows, directions)
        else:
            proposal = self._by_direction(dry, directions)
        return Rows(*self._extract(window, proposal, rows, self.memory), rows, len(self.talkers))

    def _by_transfer(self, window: Window, rows: list[int], directions: Tensor) -> Proposal:
        """A block is too short to fit masks to, so they are fitted to the seconds that end with it."""
        subsample = take_subsample(window.past().dry, self.pipeline.sample_rate)
        masks = transfer_function_masks(subsample.points, [one for row in rows if (one := self.talkers[row].transfer)])
        proposal = Proposal.of_masks(subsample, masks, directions, directions.new_ones(len(rows)).bool())
        assert proposal.masks is not None
        return proposal._replace(masks=proposal.masks[..., -window.spectra.dry.shape[-1] :])

    def _by_direction(self, dry: Tensor, directions: Tensor) -> Proposal:
        """What else was heard follows the talkers, so that it is suppressed."""
        modelled = list(directions)
        for sighting, output in zip(self.heard.sightings, self.heard.outputs, strict=True):
            apart = all(distance_deg(sighting.direction, other) > 2 * SAME_TALKER_DEG for other in modelled)
            if output < 0 and apart and len(modelled) < len(dry) - 1:
                modelled.append(sighting.direction)
        everyone = torch.ones(len(modelled), dtype=torch.bool, device=dry.device)
        return Proposal(torch.stack(modelled), everyone, everyone.sum(), len(directions))
