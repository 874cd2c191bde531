"""Aligns the channels of a recording of any length. It is read twice: to measure, and to correct."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.retiming import HALF_WIDTH
from torchsep.functional.support.precision import full_precision
from torchsep.functional.timing import Excerpt, take_excerpt
from torchsep.pipeline.alignment import (
    EXCERPT_S,
    MOST_EXCERPTS,
    SHORTEST_S,
    Offset,
    align,
    find_offsets,
    moved_channels,
)
from torchsep.pipeline.base import Pipeline
from torchsep.pipeline.entry import check_finite, normalise
from torchsep.streaming.engine import Engine, Step
from torchsep.streaming.tasks import Task


def run_in_step(task: Task, read: Callable[[], Iterable[Tensor]]) -> Iterator[Step]:
    """Run a task on aligned channels. `read` gives the recording's blocks (channel, time) from the start."""
    pipeline = task.pipeline
    offsets = _offsets(pipeline, read()) if pipeline.check_input else []
    task.retimed = moved_channels(offsets)
    return Engine(task).run(_aligned(read(), offsets, pipeline.sample_rate) if offsets else read())


@full_precision
@torch.no_grad()
def _offsets(pipeline: Pipeline, blocks: Iterable[Tensor]) -> list[Offset]:
    """A header may not tell the length, so every second excerpt is dropped whenever there are too many."""
    rate, excerpts, stride = pipeline.sample_rate, list[Excerpt](), 1
    length = round(EXCERPT_S * rate)
    for index, waveform in enumerate(_pieces(blocks, length)):
        if index % stride or waveform.shape[-1] < SHORTEST_S * rate:
            continue
        check_finite(waveform, index * length)
        spectrum = pipeline.stft(pad(normalise(waveform, None).waveform, (0, length - waveform.shape[-1])))
        excerpts.append(take_excerpt(spectrum, rate, index * length / rate, pipeline.stft.hop_length / rate))
        if len(excerpts) > MOST_EXCERPTS:
            excerpts, stride = excerpts[::2], 2 * stride
    return find_offsets(pipeline, excerpts)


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


def _aligned(blocks: Iterable[Tensor], offsets: Sequence[Offset], sample_rate: int) -> Iterator[Tensor]:
    held, start, done = torch.empty(0), 0, 0  # `held` begins at the sample `start`

    def reach(sample: int) -> int:
        return math.ceil(max(abs(offset.first(sample, sample_rate) - sample) for offset in offsets)) + HALF_WIDTH + 2

    for block in blocks:
        held = torch.cat([held, block], -1) if held.numel() else block
        end = start + held.shape[-1]
        if (until := end - max(reach(done), reach(end))) > done:
            yield align(held, offsets, sample_rate, range(done, until), start)
            dropped = max(0, until - reach(until) - start)
            held, start, done = held[:, dropped:], start + dropped, until
    if start + held.shape[-1] > done:
        yield align(held, offsets, sample_rate, range(done, start + held.shape[-1]), start)
