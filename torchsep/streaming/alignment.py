"""Mends and aligns the channels of a recording of any length. It is read twice: to measure, and to correct."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.channels.alignment import EXCERPT_S, SHORTEST_S, acoustic_s, find_offsets
from torchsep.channels.changes import Change, change_findings, mended, watched
from torchsep.channels.offsets import HALF_WIDTH, Offsets, align
from torchsep.channels.timing import Excerpts, excerpts_of
from torchsep.functional.support.precision import full_precision
from torchsep.pipeline.base import Pipeline
from torchsep.pipeline.entry import check_finite
from torchsep.pipeline.front import normalise
from torchsep.streaming.engine import Engine, Step
from torchsep.streaming.tasks import Task

MOST_EXCERPTS = 8


def run_in_step(task: Task, read: Callable[[], Iterable[Tensor]]) -> Iterator[Step]:
    """Run a task on aligned channels. `read` gives the recording's blocks (channel, time) from the start."""
    pipeline, changes = task.pipeline, list[Change]()
    if not pipeline.check_input:
        return Engine(task).run(read())
    rate, length, task.changes = pipeline.sample_rate, round(EXCERPT_S * pipeline.sample_rate), changes
    pieces = _pieces(read(), length)
    if pipeline.finds_talkers:
        pieces = watched(pieces, changes, pipeline.stft, rate, pipeline.array is not None)
    excerpts, is_own = _survey(pipeline, pieces, length)
    task.findings += change_findings(changes, rate)
    if changes:
        excerpts, is_own = _survey(pipeline, _pieces(_mended(read(), changes), length), length)
    blocks = _mended(read(), changes) if changes else read()
    if excerpts is None:
        return Engine(task).run(blocks)
    offsets, findings = find_offsets(excerpts, rate, acoustic_s(pipeline.positions, is_own), pipeline.finds_talkers)
    task.findings += findings
    if not offsets.moved.any():
        if not any(change.failed.any() for change in changes):
            task.is_own = is_own  # channels that fail or are out of step rise apart, whatever they hold
        return Engine(task).run(blocks)
    task.offsets = offsets
    steps = Engine(task).run(_aligned(blocks, offsets))
    return _on_own_clocks(steps, offsets) if pipeline.array is None or task.reference is not None else steps


def _on_own_clocks(steps: Iterator[Step], offsets: Offsets) -> Iterator[Step]:
    """Each track keeps the timing that its reference microphone has in the input. Steps outlast any offset."""
    before, now, start = list[Step](), list(islice(steps, 1)), 0
    while now:
        (step,), after = now, list(islice(steps, 1))
        span, first = range(start, start + step.tracks.shape[-1]), start - sum(one.tracks.shape[-1] for one in before)
        references = [offsets.moved.argmin() if channel is None else channel for channel in step.references[1:]]
        if (back := offsets.undoing(np.array(references, int))).moved.any():
            parts = (torch.stack([one.tracks, one.linear_tracks], 1) for one in (*before, step, *after))
            joined = torch.cat([pad(x, (0, 0, 0, 0, 0, len(step.tracks) - len(x))) for x in parts], -1)
            tracks, linear = (align(x, back, span, first) for x in joined.unbind(1))
            step = step._replace(tracks=tracks, linear_tracks=linear)
        yield step
        before, now, start = now, after, span.stop


@full_precision
@torch.no_grad()
def _survey(pipeline: Pipeline, pieces: Iterable[Tensor], length: int) -> tuple[Excerpts | None, Tensor]:
    """Excerpts to measure the timing by, and the channels that ever hold a voice of their own.

    A header may not tell the length, so every second excerpt is dropped whenever there are too many.
    """
    is_own = torch.tensor(False)  # as a scalar, it joins a tensor on any device
    rate, hop, excerpts, stride = pipeline.sample_rate, pipeline.stft.hop_length, list[Excerpts](), 1
    for index, waveform in enumerate(pieces):
        check_finite(waveform, index * length)
        if waveform.shape[-1] < SHORTEST_S * rate or (index % stride and pipeline.array is not None):
            continue
        spectrum = pipeline.stft(pad(normalise(waveform, None)[0], (0, length - waveform.shape[-1])))
        is_own = pipeline.inspection.own_voices(spectrum) | is_own
        if index % stride == 0:
            excerpts.append(excerpts_of(spectrum, rate, hop / rate, spectrum.shape[-1]))
        if len(excerpts) > MOST_EXCERPTS:
            excerpts, stride = excerpts[::2], 2 * stride
    if not excerpts:
        return None, is_own
    phases = torch.cat([one.phases for one in excerpts], -2)
    return excerpts[0]._replace(phases=phases, apart_s=stride * length / rate), is_own


def _mended(blocks: Iterable[Tensor], changes: Sequence[Change]) -> Iterator[Tensor]:
    held, done, reach = list[Tensor](), 0, sum(int(change.skipped.max()) for change in changes) + 1
    for block in blocks:
        joined, done = torch.cat([*held, block], -1), done + block.shape[-1]
        yield mended(joined, changes, done - joined.shape[-1])[:, -block.shape[-1] :]
        held = [joined[:, -reach:]]


def _pieces(blocks: Iterable[Tensor], length: int) -> Iterator[Tensor]:
    """The same samples, `length` at a time."""
    held = torch.empty(0)
    for block in blocks:
        held = torch.cat([held, block], -1) if held.numel() else block
        while held.shape[-1] >= length:
            yield held[:, :length]
            held = held[:, length:]
    if held.numel():
        yield held


def _aligned(blocks: Iterable[Tensor], offsets: Offsets) -> Iterator[Tensor]:
    held, start, done = torch.empty(0), 0, 0  # `held` begins at the sample `start`

    def reach(sample: int) -> int:
        return math.ceil(abs(offsets.delay + offsets.drift * sample).max()) + HALF_WIDTH + 2

    for block in blocks:
        held = torch.cat([held, block], -1) if held.numel() else block
        end = start + held.shape[-1]
        if (until := end - max(reach(done), reach(end))) > done:
            yield align(held, offsets, range(done, until), start)
            dropped = max(0, until - reach(until) - start)
            held, start, done = held[:, dropped:], start + dropped, until
    if start + held.shape[-1] > done:
        yield align(held, offsets, range(done, start + held.shape[-1]), start)
