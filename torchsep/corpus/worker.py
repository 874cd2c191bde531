"""Takes batches from files to results, reading and writing while it computes."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import closing
from functools import partial

import torch

from torchsep.corpus.commands import Command, Options, command_of
from torchsep.corpus.hardware import return_free_pages, tidy, usable_mb
from torchsep.corpus.item import BLOCK_SAMPLES, Item
from torchsep.corpus.job import Job, Outcome
from torchsep.corpus.plan import BLOCK_SHARE, Batch, Footprint
from torchsep.corpus.reading import read_member
from torchsep.corpus.saving import Feed, save
from torchsep.corpus.side_threads import read_ahead, side_threads, write_behind
from torchsep.functional.support.band_blocks import blocks_within
from torchsep.pipeline.batches import group_size
from torchsep.pipeline.windows import EXTRACTING, Step

SHORTENINGS = (1, 2, 4)
LISTENING_SHARE = 0.35  # of the time that a long recording takes
BATCHES_PER_TRIM = 8  # the batch after each has to fetch its pages anew
MOST_SIDE_THREADS = 4  # for reading, and as many for writing; they all share one interpreter

Progress = Callable[[float, float], None]
"""Told the seconds done and the seconds in all, as a long recording proceeds."""

_Computed = Step | Outcome  # the latter for a failure


def side_thread_count(device: str) -> int:
    """A GPU leaves the cores free for the files."""
    return 1 if device == "cpu" else min(MOST_SIDE_THREADS, max(1, torch.get_num_threads() // 2))


class Worker:
    """Builds each pipeline once. One bad recording never stops the others."""

    def __init__(self, job: Job, threads: int | None = None) -> None:
        self.job, self.footprint = job, Footprint.of(job.settings)
        # Ray's batches are planned where its cards cannot be seen.
        budget_mb = job.batch_mb if job.device == "cpu" else min(job.batch_mb, max(100, usable_mb(job.device)))
        self.budget_bytes, self.block_bytes = budget_mb * 10**6, round(BLOCK_SHARE * budget_mb * 10**6)
        self.commands: dict[int, Command] = {}
        if threads is not None:
            torch.set_num_threads(threads)
        count = side_thread_count(job.device)
        self.readers, self.writers = side_threads(count), side_threads(count)

    def process(self, batches: list[Batch]) -> list[Outcome]:
        """A task from another process, or from another machine."""
        self.job.check_storage()
        return list(self.stream(batches))

    def stream(self, work: Iterable[Batch | Outcome], progress: Progress | None = None) -> Iterator[Outcome]:
        """Outcomes among `work` are passed on."""
        with closing(self._separated(work, progress)) as outcomes:
            for outcome in outcomes:
                yield self._transcribed(outcome, progress) if outcome.is_new else outcome

    def _transcribed(self, outcome: Outcome, progress: Progress | None) -> Outcome:
        job, recording, result = self.job, outcome.recording, outcome.result
        try:
            if job.transcription is None or job.output is None or not job.lacks_words(recording, result):
                return outcome
            duration_s = result["num_samples"] / result["sample_rate"]
            told = (lambda _: None) if progress is None else (lambda time_s: progress(time_s, duration_s))
            folder = job.output / recording.name
            return Outcome(recording, job.transcription.add_to(folder, recording.name, result, job.device, told))
        except Exception as error:
            return Outcome.failure(recording, error)

    def _separated(self, work: Iterable[Batch | Outcome], progress: Progress | None) -> Generator[Outcome, None, None]:
        reading: deque[list[Future[list[Item | Outcome]]]] = deque()
        writing: deque[Future[Outcome]] = deque()

        def advance() -> Iterator[Outcome]:
            loaded, earlier = [entry for future in reading.popleft() for entry in future.result()], len(writing)
            yield from (entry for entry in loaded if isinstance(entry, Outcome))
            items = [entry for entry in loaded if isinstance(entry, Item)]
            items = items if any(item.wanted for item in items) else []
            yield from (self._blockwise(item, progress) for item in items if item.waveform is None)
            whole = [item for item in items if item.waveform is not None]
            for item, computed in zip(whole, self._compute(whole), strict=True):
                if item.wanted:
                    writing.append(self.writers.submit(self._write, item, computed))
            yield from (writing.popleft().result() for _ in range(earlier))

        try:
            for entry in work:
                if isinstance(entry, Outcome):
                    yield entry
                    continue
                reading.append([self.readers.submit(read_member, self.job, entry, one) for one in entry.recordings])
                if len(reading) > 1:
                    yield from advance()
            while reading:
                yield from advance()
            yield from (future.result() for future in writing)
        finally:
            wait(writing)

    def _command(self, rate: int) -> Command:
        if rate not in self.commands:
            self.commands[rate] = command_of(self.job.settings)(self.job, rate)
        return self.commands[rate]

    def _compute(self, items: list[Item]) -> list[_Computed]:
        """A batch is halved if it is too large, or if it fails, for want of memory or through one bad item."""
        if not items:
            return []
        audio = max((item.audio for item in items), key=lambda audio: audio.samples)
        shape = len(audio.channels), audio.duration_s, audio.sample_rate
        if len(items) <= self.footprint.most_items(self.budget_bytes, *shape):
            computed = self._attempt(items)
            tidy(self.job.device, thoroughly=isinstance(computed, Outcome) and computed.out_of_memory)
            if not isinstance(computed, Outcome):
                return computed
            if len(items) == 1:
                return [computed]
        return self._compute(items[: len(items) // 2]) + self._compute(items[len(items) // 2 :])

    def _attempt(self, items: list[Item]) -> list[_Computed] | Outcome:
        try:
            with blocks_within(self.block_bytes):
                blocks, first = [list(item.blocks()) for item in items], items[0]
                return list(self._command(first.sample_rate).run_batch(blocks, first.reference))
        except Exception as error:
            return Outcome.failure(items[0].recording, error)

    def _blockwise(self, item: Item, progress: Progress | None) -> Outcome:
        """When memory runs out, it starts again with shorter windows."""
        with item.cleanup:
            for shortening in SHORTENINGS:
                notes = [f"memory ran out, so the windows were made {shortening} times shorter"] * (shortening > 1)
                steps = self._steps(item, shortening, progress)
                with blocks_within(self.block_bytes // shortening), closing(steps):
                    feed = partial(write_behind, parts=steps, most=self._batch_of(item, EXTRACTING.core_s))
                    outcome = self._save(item, feed, notes)
                if not outcome.out_of_memory:
                    break
                tidy(self.job.device, thoroughly=True)
        return outcome

    def _steps(self, item: Item, shortening: int, progress: Progress | None) -> Generator[Step, None, None]:
        audio, listened_s = item.audio, 0.0

        def listened(time_s: float) -> None:
            nonlocal listened_s
            listened_s = time_s
            if progress is not None:
                progress(LISTENING_SHARE * time_s, audio.duration_s)

        options = Options(item.turns, item.reference, shortening, listened)
        ahead, together = (self._batch_of(item, x) for x in (BLOCK_SAMPLES / audio.sample_rate, EXTRACTING.core_s))
        steps = self._command(item.sample_rate).run_long(lambda: read_ahead(item.blocks(), ahead), options)
        for done, step in enumerate(steps, 1):
            yield step
            if done % (BATCHES_PER_TRIM * together) == 0:
                return_free_pages()
            if progress is not None:
                progress(step.time_s + LISTENING_SHARE * max(0.0, listened_s - step.time_s), audio.duration_s)

    def _batch_of(self, item: Item, seconds: float) -> int:
        """How many stretches of so many seconds the device takes at once. The files need be no further off."""
        return group_size(len(item.audio.channels) * seconds * item.sample_rate, torch.device(self.job.device))

    def _write(self, item: Item, computed: _Computed) -> Outcome:
        with item.cleanup:
            return computed if isinstance(computed, Outcome) else self._save(item, lambda add: add(computed), [])

    def _save(self, item: Item, feed: Feed, notes: list[str]) -> Outcome:
        try:
            return Outcome(item.recording, save(self.job, self._command(item.sample_rate), item, feed, notes))
        except Exception as error:
            return Outcome.failure(item.recording, error)
