"""Runs an offline pipeline's own blocks over a stream, one short block at a time."""

from collections.abc import Iterable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchsep.channels.overload import Overload, intact_frames, repair_overload
from torchsep.findings import Finding
from torchsep.functional.support.precision import full_precision
from torchsep.pipeline.entry import check_finite
from torchsep.pipeline.front import Spectra
from torchsep.pipeline.windows import Step
from torchsep.streaming.frames import SampleQueue, Synthesiser, whole_frames
from torchsep.streaming.history import History
from torchsep.streaming.tasks import ALL, Rows, Task, Window


class Engine:
    """Cuts one recording into the blocks of a task's schedule, and joins what the task makes of them."""

    def __init__(self, task: Task) -> None:
        pipeline, schedule = task.pipeline, task.schedule
        self.task, self.pipeline, self.schedule = task, pipeline, schedule
        self.frame_s = pipeline.hop_s
        spans_s = schedule.block_s, schedule.lookahead_s, schedule.context_s, schedule.listen_s, schedule.history_s
        self.block, self.lookahead, self.context, self.listen, history = (round(x / self.frame_s) for x in spans_s)
        self.queue = SampleQueue(pipeline.stft)
        memory = schedule.prediction_memory_s and schedule.prediction_memory_s / self.frame_s
        self.history = History(pipeline, history + self.block + self.lookahead, memory, task.survey.is_own)
        self.synthesisers = Synthesiser(pipeline.stft), Synthesiser(pipeline.stft)
        self.steps = self.frames_out = self.samples_out = self.frames_ahead = 0
        self.overload = self.reported = Overload()
        self.told = set[Finding]()

    def run(self, chunks: Iterable[Tensor]) -> Iterator[Step]:
        for chunk in chunks:
            yield from self.push(chunk)
        yield from self.finish()

    def push(self, samples: Tensor) -> Iterator[Step]:
        """Take (microphone, time), and yield the steps that it completes."""
        if self.pipeline.check_input:
            check_finite(samples, self.queue.received)
        self.queue.push(samples.detach())
        while self.queue.frames >= (wanted := self.block + self.lookahead - self.frames_ahead):
            yield self._step(wanted, self.lookahead)

    def finish(self) -> Iterator[Step]:
        """Yield the rest, up to the input's last sample."""
        if self.queue.received:
            self.queue.close()
            while self.queue.frames > (wanted := self.block + self.lookahead - self.frames_ahead):
                yield self._step(wanted, self.lookahead)
            # Talkers who move are followed to the end, with what lookahead is left.
            while (ahead := self._frames_left() - self.block) > self.block // 2:
                yield self._step(self.queue.frames, ahead)
            last = self._step(self.queue.frames, 0)
            if self.overload.damaged > self.reported.damaged:
                self.task.findings += self.overload.findings()
            if self.pipeline.check_input:
                self.task.finish()
            yield last._replace(findings=[*last.findings, *self._news()])

    def _news(self) -> list[Finding]:
        """Takes the task's findings. A fault that lasts is found in block after block, and told once."""
        news = [finding for finding in dict.fromkeys(self.task.findings) if finding not in self.told]
        self.told.update(news)
        self.task.findings.clear()
        return news

    def _count(self, overload: Overload) -> None:
        """A file's overload is told at its end. Live input may never end, and its gain can still be turned down."""
        self.overload = self.overload.plus(overload)
        if not self.lookahead and overload.damaged and not self.reported.damaged:
            self.task.findings += self.overload.findings()
            self.reported = self.overload

    def _frames_left(self) -> int:
        return self.frames_ahead + self.queue.frames

    @full_precision
    @torch.no_grad()
    def _step(self, new_frames: int, ahead: int) -> Step:
        samples = self.queue.take(new_frames)
        intact = samples.new_ones(new_frames, dtype=torch.bool)
        if self.pipeline.check_input and new_frames:
            samples, overload, damage = repair_overload(samples, self.pipeline.sample_rate)
            self._count(overload)
            intact = intact if damage is None else intact_frames(damage, self.pipeline.stft)
        stft = self.pipeline.stft
        new = whole_frames(samples, stft)
        new[:, :2] = 0  # an offset falls in these bands alone, and they lie below any voice
        frames = self.frames_ahead + new_frames - ahead
        middle_s = (self.frames_out + frames / 2) * self.frame_s
        # Digital silence is kept out of the history, so what follows it starts where speech left off.
        silent = (
            not new.any()
            and not self.history.spectrum[..., self.history.spectrum.shape[-1] - self.frames_ahead :].any()
        )
        block = range(self.frames_out, self.frames_out + frames)
        if silent:
            rows = Rows.silent(new.new_zeros(0, new.shape[1], frames + ahead), self.task.skip(len(new)))
        else:
            refit = self.steps % self.schedule.refit_every == 0
            if new_frames:
                end = block.stop + ahead
                left_out = self.task.survey.left_out(
                    range(stft.hop_length * (end - self.history.frames), stft.hop_length * end)
                )
                self.task.findings += self.history.append(new, intact, refit, left_out)
            del new, samples  # the history holds them, and memory peaks in what follows
            # The last block may be short, and then makes up for it with more of the past.
            span = self.context + max(frames + ahead, self.block + self.lookahead)
            spectra, past = self.history.recent(span), partial(self.history.recent, span + self.listen)
            rows = self.task.process(Window(spectra, self._searched(ahead), past, middle_s))
            self.steps += 1
        self.frames_out, self.frames_ahead = block.stop, ahead
        linear, tracks = (
            synthesiser.push(x.narrow(-1, x.shape[-1] - frames - ahead, frames), rows.outputs, rows.total)
            for synthesiser, x in zip(self.synthesisers, (rows.linear, rows.filtered), strict=True)
        )
        linear, tracks = (x[:, : self.queue.received - self.samples_out] for x in (linear, tracks))
        self.samples_out += tracks.shape[-1]
        energies, confidences = [one.energy for one in self.task.talkers], [one.confidence for one in self.task.talkers]
        references = [self.task.references.get(row) for row in (ALL, *range(len(tracks)))]
        directions = self.task.directions(tracks)
        return Step(tracks, linear, directions, middle_s, energies, references, confidences, self._news())

    def _searched(self, ahead: int) -> Spectra | None:
        if self.steps % self.task.listen_every:
            return None
        return self.history.recent(min(ahead, self.listen) + self.block + self.listen, max(0, ahead - self.listen))
