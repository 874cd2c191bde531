"""Takes batches from files to results, reading and writing while it computes."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from torchsep.corpus.batching import BLOCK_SHARE, Batch
from torchsep.corpus.commands import Computation, build_computation, collected_warnings
from torchsep.corpus.job import Job, Outcome
from torchsep.corpus.output import ResultWriter
from torchsep.corpus.packaging import package
from torchsep.errors import InputError, describe
from torchsep.functional.support.band_blocks import blocks_within
from torchsep.io.atomic import staged_folder
from torchsep.io.recording import Audio, Recording, open_recording
from torchsep.io.report import REPORT_S, write_report
from torchsep.io.resampling import resample_blocks
from torchsep.io.results import REPORT, RESULT, own_files, write_json
from torchsep.io.turns import Turn, fitted
from torchsep.pipeline.entry import check_finite
from torchsep.pipeline.overload import restored_blocks
from torchsep.streaming.engine import Step

SHORTENINGS = (1, 2, 4)

Progress = Callable[[float, float], None]
"""Told the seconds done and the seconds in all, as a long recording proceeds."""


@dataclass
class _Item:
    recording: Recording
    audio: Audio
    wanted: bool
    waveform: np.ndarray | None = None  # None for a recording that is read block by block
    turns: list[Turn] = field(default_factory=list)  # the given ones that lie within the audio
    warnings: list[str] = field(default_factory=list)
    cleanup: ExitStack = field(default_factory=ExitStack)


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
        self.computations: dict[int, Computation] = {}
        if threads is not None:
            torch.set_num_threads(threads)

    def process(self, batches: list[Batch]) -> list[Outcome]:
        return list(self.stream(batches))

    def stream(self, work: Iterable[Batch | Outcome], progress: Progress | None = None) -> Iterator[Outcome]:
        """Outcomes among `work` are passed on."""
        with _side_thread() as reader, _side_thread() as writer:
            reading: deque[Future[list[_Item | Outcome]]] = deque()
            writing: deque[Future[Outcome]] = deque()

            def advance() -> Iterator[Outcome]:
                loaded, earlier = reading.popleft().result(), len(writing)
                yield from (entry for entry in loaded if isinstance(entry, Outcome))
                items = [entry for entry in loaded if isinstance(entry, _Item)]
                yield from (self._blockwise(item, progress) for item in items if item.waveform is None)
                for item, computed in self._compute([item for item in items if item.waveform is not None]):
                    if item.wanted:
                        writing.append(writer.submit(self._write, item, computed))
                yield from (writing.popleft().result() for _ in range(earlier))

            for entry in work:
                if isinstance(entry, Outcome):
                    yield entry
                    continue
                reading.append(reader.submit(self._read, entry))
                if len(reading) > 1:
                    yield from advance()
            while reading:
                yield from advance()
            yield from (future.result() for future in writing)

    def _read(self, batch: Batch) -> list[_Item | Outcome]:
        loaded: list[_Item | Outcome] = []
        for recording in batch.recordings:
            wanted = recording.name not in batch.finished
            try:
                # A worker that died may have finished part of its batch before this retry.
                if wanted and (result := self.job.finished(recording)) is not None:
                    loaded.append(Outcome(recording, result))
                    wanted = False
                with ExitStack() as stack:
                    item = _Item(recording, stack.enter_context(open_recording(recording)), wanted)
                    self.job.select_channels(item.audio)
                    item.turns, item.warnings = fitted(recording.turns, item.audio.duration_s)
                    if recording.turns and not item.turns:
                        raise InputError(f"none of its turns can be used: {'; '.join(item.warnings)}")
                    if not self.job.is_blockwise(item.audio):
                        item.waveform = np.concatenate(list(_checked_blocks(item.audio)), -1)
                    item.cleanup = stack.pop_all()
                loaded.append(item)
            except Exception as error:
                loaded += [Outcome.failure(recording, error)] * wanted
        needed = any(isinstance(entry, _Item) and entry.wanted for entry in loaded)
        return [entry for entry in loaded if needed or isinstance(entry, Outcome)]

    def _rate(self, audio: Audio) -> int:
        return self.job.settings.sample_rate or audio.sample_rate

    def _resampled(self, blocks: Iterable[np.ndarray], audio: Audio, item: int = 0) -> Iterator[torch.Tensor]:
        tensors = map(torch.from_numpy, blocks)
        if (rate := self._rate(audio)) == audio.sample_rate:
            return tensors
        return resample_blocks(restored_blocks(tensors, audio.sample_rate, [item]), audio.sample_rate, rate)

    def _computation(self, audio: Audio) -> Computation:
        if (rate := self._rate(audio)) not in self.computations:
            self.computations[rate] = build_computation(self.job.settings, rate, self.job.device)
        return self.computations[rate]

    def _compute(self, items: list[_Item]) -> list[tuple[_Item, tuple[Step, list[str]] | Exception]]:
        """A batch that fails, for want of memory or through one bad item, is halved and tried again."""
        if not items:
            return []
        try:
            audio = items[0].audio
            with collected_warnings(len(items), audio.channels) as texts, blocks_within(self.block_bytes):
                waveforms = [
                    torch.cat(list(self._resampled([item.waveform], audio, index)), -1)
                    for index, item in enumerate(items)
                    if item.waveform is not None
                ]
                steps = self._computation(audio).run_batch(waveforms)
            return list(zip(items, zip(steps, texts, strict=True), strict=True))
        except Exception as error:
            if len(items) == 1:
                return [(items[0], InputError(describe(error)))]
        # Out here, the failed attempt's tensors have been freed.
        return self._compute(items[: len(items) // 2]) + self._compute(items[len(items) // 2 :])

    def _blockwise(self, item: _Item, progress: Progress | None) -> Outcome:
        """When memory runs out, it starts again with shorter blocks."""
        with item.cleanup:
            for shortening in SHORTENINGS:
                texts = [f"memory ran out, so the blocks were made {shortening} times shorter"] * (shortening > 1)
                with blocks_within(self.block_bytes // shortening):
                    outcome = self._save(item, self._steps(item, shortening, texts, progress), texts)
                if not outcome.out_of_memory:
                    break
        return outcome

    def _steps(self, item: _Item, shortening: int, texts: list[str], progress: Progress | None) -> Iterator[Step]:
        """At the end, the warnings are added to `texts`."""

        def read() -> Iterator[torch.Tensor]:
            return self._resampled(_checked_blocks(item.audio), item.audio)

        with collected_warnings(1, item.audio.channels) as collected:
            for step in self._computation(item.audio).run_blockwise(read, item.turns, shortening):
                yield step
                if progress is not None:
                    progress(step.time_s, item.audio.duration_s)
        texts.extend(collected[0])

    def _write(self, item: _Item, computed: tuple[Step, list[str]] | Exception) -> Outcome:
        with item.cleanup:
            if isinstance(computed, Exception):
                return Outcome.failure(item.recording, computed)
            return self._save(item, [computed[0]], computed[1])

    def _save(self, item: _Item, steps: Iterable[Step], texts: list[str]) -> Outcome:
        recording, audio, job = item.recording, item.audio, self.job
        staging: AbstractContextManager[Path | None] = nullcontext()
        if job.output is not None:
            staging = staged_folder(
                job.output, recording.name, own_files(job.output / recording.name) if job.overwrite else None
            )
        try:
            with staging as folder:
                hop_length = self._computation(audio).pipeline.stft.hop_length
                writer = ResultWriter(folder, job.settings, self._rate(audio), hop_length)
                for step in steps:
                    writer.add(step)
                facts = {
                    "input": recording.sources,
                    "channels": list(audio.channels),
                    "warnings": audio.warnings + item.warnings + texts,
                }
                result = writer.finish(recording, item.turns, facts)
                if job.settings.report and folder is not None:
                    mixture = next(audio.blocks(REPORT_S * audio.sample_rate))[0]
                    write_report(folder / REPORT, recording.name, mixture, audio.sample_rate, result)
                if folder is not None:
                    package(folder, result, job.settings, writer.peak)
                    write_json(folder / RESULT, result)
            return Outcome(recording, result)
        except Exception as error:
            return Outcome.failure(recording, error)


def _checked_blocks(audio: Audio) -> Iterator[np.ndarray]:
    done = 0
    for block in audio.blocks(2**18):
        if not np.isfinite(block).all():
            check_finite(torch.from_numpy(block), done, audio.channels)
        done += block.shape[-1]
        yield block
