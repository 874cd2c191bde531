"""Groups recordings of like length and rate into batches that fit a memory budget."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, Self

import torch

from torchsep.corpus.commands import select_channels
from torchsep.corpus.job import Job, Outcome, Settings
from torchsep.geometry.grid import search_grid
from torchsep.io.audio.recording import Recording, open_recording
from torchsep.limits import MAX_COUNTED_SOURCES

BLOCK_SHARE = 0.1  # of the budget, for one block of bands on a GPU

WINDOW = 256  # recordings sorted at a time
MOST_PADDING = 1.25


class Footprint(NamedTuple):
    """How much memory a batch takes. The terms are fitted to the peaks of `quality`, and err on the high side."""

    talkers: int
    directions: int  # of the array's grid
    sample_rate: int | None  # of the work, if it is not the recording's own

    @classmethod
    def of(cls, settings: Settings) -> Self:
        asked = max(settings.num_sources or 0, len(settings.azimuth_deg or ()))
        talkers = 0 if settings.command == "dereverb" else asked or MAX_COUNTED_SOURCES
        grid = settings.microphones and search_grid(torch.tensor(settings.microphones, device="cpu"))
        return cls(talkers, len(grid.directions) if grid else 0, settings.sample_rate)

    def most_items(self, budget_bytes: int, channels: int, duration_s: float, own_rate: int) -> int:
        """How many such recordings fit the budget, beside a block and its results. One always goes."""
        rate = self.sample_rate or own_rate
        spectra = duration_s * rate * (100 + 70 * channels + 100 * self.talkers)
        matrices = rate * (1000 + 2 * channels**2 * self.talkers)  # each band's factors and spatial covariances
        search = self.directions * (16_000 + 1600 * channels + 500 * duration_s)
        return max(1, int((1 - 2 * BLOCK_SHARE) * budget_bytes / (spectra + matrices + search)))


@dataclass(frozen=True)
class Batch:
    recordings: tuple[Recording, ...]
    finished: frozenset[str] = frozenset()  # the names that need no writing
    readable: frozenset[str] = frozenset()  # those that opened when the batch was planned


class _Shape(NamedTuple):
    sample_rate: int
    channels: tuple[int, ...]
    samples: int
    is_blockwise: bool


def plan(recordings: Iterable[Recording], job: Job, budget_bytes: int) -> Iterator[Batch | Outcome]:
    """Yield batches of work, and the outcome of each recording that needs none or allows none.

    A batch's shape affects rounding. Finished recordings therefore keep their place in the grouping,
    so that a resumed run writes the very bytes of an unbroken one.
    """
    remaining, footprint = iter(recordings), Footprint.of(job.settings)
    while window := list(islice(remaining, WINDOW)):
        settled: set[str] = set()
        for recording in window:
            try:
                result = job.finished(recording)
                is_due = not recording.skip if result is None else job.lacks_words(recording, result)
                outcome = None if is_due else Outcome(recording, result or {}, skipped=True)
            except Exception as error:
                outcome = Outcome.failure(recording, error)
            if outcome is not None:
                settled.add(recording.name)
                yield outcome
        if len(settled) < len(window):
            shapes = {recording.name: _shape(recording, job) for recording in window}
            for group in _groups(window, shapes, footprint, budget_bytes):
                names = frozenset(recording.name for recording in group)
                if not names <= settled:
                    yield Batch(tuple(group), names & settled, frozenset(filter(shapes.get, names)))


def _groups(
    window: list[Recording], shapes: dict[str, _Shape | None], footprint: Footprint, budget_bytes: int
) -> Iterator[list[Recording]]:
    kinds: dict[tuple[int, tuple[int, ...]], list[tuple[int, Recording]]] = defaultdict(list)
    for recording in window:
        if (shape := shapes[recording.name]) is None or shape.is_blockwise:
            yield [recording]
        else:
            kinds[shape.sample_rate, shape.channels].append((shape.samples, recording))
    for (rate, channels), members in kinds.items():
        group: list[Recording] = []
        shortest = 0
        for samples, recording in sorted(members, key=lambda member: member[0]):
            most = footprint.most_items(budget_bytes, len(channels), samples / rate, rate)
            if group and (len(group) >= most or samples > MOST_PADDING * shortest):
                yield group
                group = []
            shortest = shortest if group else samples
            group.append(recording)
        yield group


def _shape(recording: Recording, job: Job) -> _Shape | None:
    """None for what cannot be looked at. The worker reports why a file does not open."""
    if recording.skip or any(part.is_command for part in recording.parts):
        return None
    try:
        with open_recording(recording) as audio:
            select_channels(job, audio)
            return _Shape(audio.sample_rate, audio.channels, audio.least_samples, job.is_blockwise(audio))
    except Exception:
        return None
