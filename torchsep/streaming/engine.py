"""Runs an offline pipeline's own blocks over a recording of any length, one block at a time."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsep.functional.precision import full_precision
from torchsep.limits import MAX_COUNTED_SOURCES
from torchsep.pipeline import Separator
from torchsep.pipeline.base import Pipeline
from torchsep.pipeline.entry import check_finite
from torchsep.pipeline.localizer import ArrayPipeline
from torchsep.streaming.frames import SampleQueue, Synthesiser
from torchsep.streaming.history import History
from torchsep.streaming.memory import Memory
from torchsep.streaming.schedule import Schedule
from torchsep.streaming.talkers import TalkerRegister


class Step(NamedTuple):
    """One block's result. A talker keeps its row, and later steps may have more rows."""

    tracks: Tensor  # (talker or channel, time); follows on from the step before
    linear_tracks: Tensor
    directions: Tensor  # (talker, 3)
    time_s: float  # of the block's middle


class Engine:
    """A `Dereverberator`, `Localizer` or `Separator` on a `Schedule`, for one recording.

    Args:
        capacity: the most talkers to keep, where the pipeline has no `num_sources`.
        known: `azimuth_deg` and `elevation_deg` of the talkers to extract.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        schedule: Schedule,
        capacity: int = MAX_COUNTED_SOURCES,
        known: tuple[Any, Any] | None = None,
    ) -> None:
        self.pipeline, self.schedule, self.known = pipeline, schedule, known
        self.frame_s = pipeline.stft.hop_length / pipeline.sample_rate
        self.block, self.lookahead, self.context, self.listen, history = (
            round(seconds / self.frame_s)
            for seconds in (
                schedule.block_s,
                schedule.lookahead_s,
                schedule.context_s,
                schedule.listen_s,
                schedule.history_s,
            )
        )
        self.queue = SampleQueue(pipeline.stft)
        self.history = History(pipeline, history + self.block + self.lookahead)
        asked = getattr(pipeline, "num_sources", None)
        self.register = TalkerRegister(asked or capacity, schedule.talkers_move, expected=asked is not None)
        self.synthesisers = Synthesiser(pipeline.stft), Synthesiser(pipeline.stft)
        self.memory = Memory(schedule)
        self.heard: list[int] = []
        self.steps = self.frames_out = self.samples_out = self.frames_ahead = 0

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
            yield self._step(wanted, last=False)

    def finish(self) -> Iterator[Step]:
        """Yield the rest, up to the input's last sample."""
        if self.queue.received:
            self.queue.close()
            while self.queue.frames > (wanted := self.block + self.lookahead - self.frames_ahead):
                yield self._step(wanted, last=False)
            yield self._step(self.queue.frames, last=True)

    @full_precision
    @torch.no_grad()
    def _step(self, new_frames: int, last: bool) -> Step:
        new = self.queue.take(new_frames)
        new[:, :2] = 0  # an offset falls in these bands alone, and they lie below any voice
        ahead = 0 if last else self.lookahead
        frames = self.frames_ahead + new_frames - ahead
        middle_s = (self.frames_out + frames / 2) * self.frame_s
        # Digital silence is kept out of the history, so what follows it starts where speech left off.
        silent = (
            not new.any()
            and not self.history.spectrum[..., self.history.spectrum.shape[-1] - self.frames_ahead :].any()
        )
        if silent:
            rows = len(self.register.talkers) if isinstance(self.pipeline, ArrayPipeline) else len(new)
            spectra = [new.new_zeros(rows, new.shape[1], frames)] * 2
            self.heard = []
        else:
            self.history.append(new, refit=self.steps % self.schedule.refit_every == 0)
            # The last block may be short, and then makes up for it with more of the past.
            span = self.context + max(frames + ahead, self.block + self.lookahead)
            spectra = [
                x[..., x.shape[-1] - frames - ahead : x.shape[-1] - ahead] for x in self._process(span, ahead, middle_s)
            ]
            self.steps += 1
        self.frames_out, self.frames_ahead = self.frames_out + frames, ahead
        linear, tracks = (
            synthesiser.push(spectrum)[:, : self.queue.received - self.samples_out]
            for synthesiser, spectrum in zip(self.synthesisers, spectra, strict=True)
        )
        self.samples_out += tracks.shape[-1]
        return Step(tracks, linear, self.directions(tracks), middle_s)

    def _process(self, span: int, ahead: int, now_s: float) -> tuple[Tensor, Tensor]:
        """The linear and the post-filtered spectra of the newest `span` frames."""
        pipeline, dry = self.pipeline, self.history.dry[..., -span:]
        if not isinstance(pipeline, ArrayPipeline):
            return dry, dry
        spectrum = self.history.live(self.history.spectrum[..., -span:])
        if self.known is not None and isinstance(pipeline, Separator):
            given, outputs = pipeline._given_talkers(dry, *self.known)
            self.heard = self.register.hold(given.directions[:outputs])
            return pipeline._extract(spectrum, dry, given.directions, given.heard, outputs)
        if self.steps % self.schedule.listen_every == 0:
            end = self.history.dry.shape[-1] - max(0, ahead - self.listen)
            near = self.history.dry[..., max(0, end - min(ahead, self.listen) - self.block - self.listen) : end]
            found = pipeline._find_talkers(near, None, self.register.capacity)
            self.heard = self.register.update(
                found.directions[found.heard], found.evidence[found.heard].tolist(), now_s
            )
        if not isinstance(pipeline, Separator):
            return dry[:0], dry[:0]
        # Without lookahead, a talker's return is noticed late, so every known talker stays in the model.
        rows = self.heard if self.lookahead else list(range(len(self.register.talkers)))
        linear, filtered = dry.new_zeros(2, len(self.register.talkers), *dry.shape[1:])
        if rows:
            directions = self.directions(dry.real)[rows]
            everyone = torch.ones(len(rows), dtype=torch.bool, device=dry.device)
            extracted = pipeline._extract(
                spectrum, dry, directions, everyone, len(rows), carry=self.memory.step(rows, directions)
            )
            linear[rows], filtered[rows] = extracted
        return linear, filtered

    def directions(self, like: Tensor) -> Tensor:
        """Where the talkers were last heard: (talker, 3)."""
        talkers = self.register.talkers
        return torch.stack([talker.direction for talker in talkers]) if talkers else like.new_zeros(0, 3)
