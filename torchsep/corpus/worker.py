"""Takes batches from files to results, reading and writing while it computes."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait

import torch
from threadpoolctl import threadpool_limits

from torchsep.corpus.batching import BLOCK_SHARE, Batch
from torchsep.corpus.commands import Command, collected_warnings, command_of
from torchsep.corpus.job import Job, Outcome
from torchsep.corpus.reading import Item, read_batch
from torchsep.corpus.saving import save
from torchsep.functional.support.band_blocks import blocks_within
from torchsep.streaming.engine import Step

SHORTENINGS = (1, 2, 4)

Progress = Callable[[float, float], None]
"""Told the seconds done and the seconds in all, as a long recording proceeds."""

_Computed = tuple[Step, list[str]] | Outcome  # with its warnings, or its failure


def _side_thread() -> ThreadPoolExecutor:
    """A thread whose tensor operations stay on it. A second OpenMP team would halve the speed of the first."""
    executor = ThreadPoolExecutor(1)
    executor.submit(torch.get_num_threads)  # settles the thread's count, which torch would else reset on first use
    # Unlike torch.set_num_threads, this holds for the calling thread alone.
    executor.submit(threadpool_limits, 1, "openmp").result()
    return executor


class Worker:
    """Builds each pipeline once. One bad recording never stops the others."""

    def __init__(self, job: Job, threads: int | None = None) -> None:
        self.job, self.block_bytes = job, round(BLOCK_SHARE * job.batch_mb * 10**6)
        self.commands: dict[int, Command] = {}
        if threads is not None:
            torch.set_num_threads(threads)
        self.reader, self.writer = _side_thread(), _side_thread()

    def process(self, batches: list[Batch]) -> list[Outcome]:
        """A task from another process, or from another machine."""
        self.job.check_storage()
        return list(self.stream(batches))

    def stream(self, work: Iterable[Batch | Outcome], progress: Progress | None = None) -> Iterator[Outcome]:
        """Outcomes among `work` are passed on."""
        reading: deque[Future[list[Item | Outcome]]] = deque()
        writing: deque[Future[Outcome]] = deque()

        def advance() -> Iterator[Outcome]:
            loaded, earlier = reading.popleft().result(), len(writing)
            yield from (entry for entry in loaded if isinstance(entry, Outcome))
            items = [entry for entry in loaded if isinstance(entry, Item)]
            yield from (self._blockwise(item, progress) for item in items if item.waveform is None)
            whole = [item for item in items if item.waveform is not None]
            for item, computed in zip(whole, self._compute(whole), strict=True):
                if item.wanted:
                    writing.append(self.writer.submit(self._write, item, computed))
            yield from (writing.popleft().result() for _ in range(earlier))

        try:
            for entry in work:
                if isinstance(entry, Outcome):
                    yield entry
                    continue
                reading.append(self.reader.submit(read_batch, self.job, entry))
                if len(reading) > 1:
                    yield from advance()
            while reading:
                yield from advance()
            yield from (future.result() for future in writing)
        finally:
            wait(writing)

    def _command(self, rate: int) -> Command:
        if rate not in self.commands:
            self.commands[rate] = command_of(self.job.settings)(self.job.settings, rate, self.job.device)
        return self.commands[rate]

    def _compute(self, items: list[Item]) -> list[_Computed]:
        """A batch that fails, for want of memory or through one bad item, is halved and tried again."""
        if not items:
            return []
        try:
            with collected_warnings(len(items), items[0].audio.channels) as texts, blocks_within(self.block_bytes):
                waveforms = [torch.cat(list(item.blocks(index)), -1) for index, item in enumerate(items)]
                steps = self._command(items[0].sample_rate).run_batch(waveforms)
            return list(zip(steps, texts, strict=True))
        except Exception as error:
            if len(items) == 1:
                return [Outcome.failure(items[0].recording, error)]
        # Out here, the failed attempt's tensors have been freed.
        return self._compute(items[: len(items) // 2]) + self._compute(items[len(items) // 2 :])

    def _blockwise(self, item: Item, progress: Progress | None) -> Outcome:
        """When memory runs out, it starts again with shorter blocks."""
        with item.cleanup:
            for shortening in SHORTENINGS:
                texts = [f"memory ran out, so the blocks were made {shortening} times shorter"] * (shortening > 1)
                with blocks_within(self.block_bytes // shortening):
                    outcome = self._save(item, self._steps(item, shortening, texts, progress), texts)
                if not outcome.out_of_memory:
                    break
        return outcome

    def _steps(self, item: Item, shortening: int, texts: list[str], progress: Progress | None) -> Iterator[Step]:
        """At the end, the warnings are added to `texts`."""
        with collected_warnings(1, item.audio.channels) as collected:
            for step in self._command(item.sample_rate).run_blockwise(item.blocks, item.turns, shortening):
                yield step
                if progress is not None:
                    progress(step.time_s, item.audio.duration_s)
        texts.extend(collected[0])

    def _write(self, item: Item, computed: _Computed) -> Outcome:
        with item.cleanup:
            return computed if isinstance(computed, Outcome) else self._save(item, [computed[0]], computed[1])

    def _save(self, item: Item, steps: Iterable[Step], texts: list[str]) -> Outcome:
        try:
            return Outcome(item.recording, save(self.job, self._command(item.sample_rate), item, steps, texts))
        except Exception as error:
            return Outcome.failure(item.recording, error)
