"""Inspects a recording once, for the faults that outlast a window: changes of the recorder, and timing."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.channels.alignment import EXCERPT_S, SHORTEST_S, acoustic_s, find_offsets
from torchsep.channels.changes import Change, change_findings, failed_within, mended, watched
from torchsep.channels.offsets import HALF_WIDTH, Offsets, align
from torchsep.channels.timing import Excerpts, excerpts_of
from torchsep.findings import Finding
from torchsep.functional.support.precision import full_precision
from torchsep.pipeline.entry import check_finite
from torchsep.pipeline.front import normalise
from torchsep.pipeline.inspection import Inspection
from torchsep.pipeline.windows import Step

MOST_EXCERPTS = 8
Read = Callable[[], Iterable[Tensor]]
"""Gives a recording's blocks (channel, time) from its start, at each call."""


class Survey(NamedTuple):
    samples: int
    dtype: torch.dtype = torch.float32
    changes: Sequence[Change] = ()
    offsets: Offsets | None = None  # if any channel is out of step
    is_own: Tensor | bool = False  # (channel): it holds a voice of its own somewhere, so its silence is no fault
    findings: Sequence[Finding] = ()

    def repaired(self, blocks: Iterable[Tensor]) -> Iterable[Tensor]:
        """With the recorder's changes undone, and the channels in step."""
        blocks = _mended(blocks, self.changes) if self.changes else blocks
        return blocks if self.offsets is None else _aligned(blocks, self.offsets)

    def left_out(self, span: range) -> np.ndarray:
        """(channel), or a scalar: true for one that cannot serve in these samples."""
        return failed_within(self.changes, span.start, span.stop) | (self.offsets is not None and self.offsets.left_out)

    def on_own_clocks(self, steps: Iterator[Step]) -> Iterator[Step]:
        """Each track keeps the timing that its reference microphone has in the input."""
        return steps if self.offsets is None else _on_own_clocks(steps, self.offsets)


def survey(read: Read, inspection: Inspection | None) -> Survey:
    """With no `inspection`, it only counts the samples."""
    blocks = iter(read())
    first = next(blocks, torch.zeros(0))
    blocks = chain([first], blocks)
    if inspection is None:
        return Survey(sum(block.shape[-1] for block in blocks), first.dtype)
    rate, changes = inspection.sample_rate, list[Change]()
    parts = pieces(blocks, length := round(EXCERPT_S * rate))
    if inspection.for_talkers:
        parts = watched(parts, changes, inspection.stft, rate, inspection.positions is not None)
    samples, excerpts, is_own = _excerpts(inspection, parts, length)
    if changes:
        samples, excerpts, is_own = _excerpts(inspection, pieces(_mended(read(), changes), length), length)
    findings = list(change_findings(changes, rate))
    if excerpts is None:
        return Survey(samples, first.dtype, changes, findings=findings)
    longest_s = acoustic_s(inspection.positions, is_own)
    offsets, out_of_step = find_offsets(excerpts, rate, longest_s, inspection.for_talkers)
    # Channels that fail or are out of step rise apart, whatever they hold.
    is_telling = not offsets.moved.any() and not any(change.failed.any() for change in changes)
    moved = offsets if offsets.moved.any() else None
    return Survey(samples, first.dtype, changes, moved, is_own & is_telling, findings + out_of_step)


@full_precision
@torch.no_grad()
def _excerpts(inspection: Inspection, parts: Iterable[Tensor], length: int) -> tuple[int, Excerpts | None, Tensor]:
    """The number of samples, excerpts to measure the timing by, and the channels that ever hold a voice of their own.

    A header may not tell the length, so every second excerpt is dropped whenever there are too many.
    """
    is_own = torch.tensor(False)  # as a scalar, it joins a tensor on any device
    rate, hop, excerpts, stride, samples = inspection.sample_rate, inspection.stft.hop_length, list[Excerpts](), 1, 0
    for index, waveform in enumerate(parts):
        check_finite(waveform, samples)
        samples += waveform.shape[-1]
        if waveform.shape[-1] < SHORTEST_S * rate or (index % stride and inspection.positions is not None):
            continue
        spectrum = inspection.stft(pad(normalise(waveform, None)[0], (0, length - waveform.shape[-1])))
        is_own = inspection.own_voices(spectrum) | is_own
        if index % stride == 0:
            excerpts.append(excerpts_of(spectrum, rate, hop / rate, spectrum.shape[-1]))
        if len(excerpts) > MOST_EXCERPTS:
            excerpts, stride = excerpts[::2], 2 * stride
    if not excerpts:
        return samples, None, is_own
    phases = torch.cat([one.phases for one in excerpts], -2)
    return samples, excerpts[0]._replace(phases=phases, apart_s=stride * length / rate), is_own


def _on_own_clocks(steps: Iterator[Step], offsets: Offsets) -> Iterator[Step]:
    """Steps outlast any offset, so a step's neighbours hold all that it needs."""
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


def _mended(blocks: Iterable[Tensor], changes: Sequence[Change]) -> Iterator[Tensor]:
    held, done, reach = list[Tensor](), 0, sum(int(change.skipped.max()) for change in changes) + 1
    for block in blocks:
        joined, done = torch.cat([*held, block], -1), done + block.shape[-1]
        yield mended(joined, changes, done - joined.shape[-1])[:, -block.shape[-1] :]
        held = [joined[:, -reach:]]


def pieces(blocks: Iterable[Tensor], length: int) -> Iterator[Tensor]:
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
