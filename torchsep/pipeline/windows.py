"""Cuts a recording of any length into overlapping windows, and joins what was made of them.

Windows share no state, so they are items of a batch. Each answers for its core, and hears a margin on either side.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.findings import Finding
from torchsep.pipeline.batches import collate, group_size

LONGEST_CLIP_S = 20.0  # up to this, a recording is one window
FADE_S = 0.125  # from one window into the next, to either side of their border


class Cut(NamedTuple):
    core_s: float  # at most
    margin_s: float


LISTENING, EXTRACTING = Cut(14.0, 1.0), Cut(20.0, 0.5)


class Window(NamedTuple):
    """In the recording's samples."""

    span: range
    core: range


class Turn(NamedTuple):
    row: int
    start_s: float
    end_s: float
    direction: Tensor | None = None  # (3,), if it is known


class Step(NamedTuple):
    """A stretch of the result. A talker keeps its row, and later steps may have more rows."""

    tracks: Tensor  # (talker or channel, time); follows on from the step before
    linear_tracks: Tensor
    directions: Tensor  # (talker, 3)
    time_s: float  # how far the work has come
    energies: Sequence[float] = ()  # how much has been heard of each talker, where some may have to go
    references: Sequence[int | None] = ()  # the reference microphone of all talkers together, and then of each
    confidences: Sequence[float] = ()  # NaN or left out where the judge did not choose the talkers
    findings: Sequence[Finding] = ()  # those that no earlier step had
    turns: Sequence[Turn] | None = None  # of the whole recording, where they were found before the tracks


def is_clip(samples: float, sample_rate: int) -> bool:
    return samples <= LONGEST_CLIP_S * sample_rate


def blocks_of(waveform: Tensor) -> Callable[[], Sequence[Tensor]]:
    """Reads (channel, time) as if from a file."""
    return lambda: waveform.split(2**18, -1)


def windows_of(samples: int, sample_rate: int, hop_length: int, cut: Cut, shortening: int = 1) -> list[Window]:
    """Equally long ones that begin at whole hops, so that they all have the recording's own frames."""
    if is_clip(samples * shortening, sample_rate):
        return [Window(range(samples), range(samples))]
    count = math.ceil(samples * shortening / (cut.core_s * sample_rate))
    borders = [samples * k // count // hop_length * hop_length for k in range(count)] + [samples]
    margin = round(cut.margin_s * sample_rate / hop_length) * hop_length
    return [Window(range(max(0, a - margin), min(samples, b + margin)), range(a, b)) for a, b in pairwise(borders)]


def halves(window: Window, hop_length: int) -> list[Window]:
    """With as wide a margin between them as it has at its ends."""
    span, core = window
    middle = (core.start + core.stop) // 2 // hop_length * hop_length
    margin = max(core.start - span.start, span.stop - core.stop) // hop_length * hop_length
    if not margin or middle - margin < core.start:
        return [window]
    return [
        Window(range(span.start, middle + margin), range(core.start, middle)),
        Window(range(middle - margin, span.stop), range(middle, core.stop)),
    ]


def in_batches(
    blocks: Iterable[Tensor], windows: Sequence[Window], most: int | None = None
) -> Iterator[tuple[list[Window], Tensor, Tensor]]:
    """As many of these `windows` at a time as the device likes, with their padded waveforms and their lengths."""
    waveforms = zip(windows, _waveforms(iter(blocks), windows), strict=True)
    longest = max((len(window.span) for window in windows), default=0)
    for first in waveforms:
        size = most or group_size(len(first[1]) * longest, first[1].device)
        together, parts = zip(first, *islice(waveforms, size - 1), strict=True)
        yield list(together), *collate(parts)


def _waveforms(blocks: Iterator[Tensor], windows: Sequence[Window]) -> Iterator[Tensor]:
    held, end = list[Tensor](), 0  # the blocks that are held reach up to the sample `end`
    for window in windows:
        while end < window.span.stop:
            block = next(blocks)
            end += block.shape[-1]
            held = [*held, block] if end > window.span.start else []
        joined = held[0] if len(held) == 1 else torch.cat(held, -1)
        held = [joined[:, window.span.start - end :]]
        yield held[0][:, : len(window.span)]


class Seam:
    """Fades each window's tracks into the next one's."""

    def __init__(self, sample_rate: int) -> None:
        self.reach = round(FADE_S * sample_rate)
        self.tail: Tensor | None = None

    def push(self, window: Window, tracks: Tensor) -> Tensor:
        """From (..., time) over the window's span, the samples that are now complete."""
        span, core = window
        before, after = min(self.reach, core.start - span.start), min(self.reach, span.stop - core.stop)
        tracks = tracks[..., core.start - before - span.start : core.stop + after - span.start]
        if self.tail is not None:
            share = torch.linspace(0, 1, 2 * before, dtype=tracks.dtype, device=tracks.device)
            tracks = torch.cat([torch.lerp(self.tail, tracks[..., : 2 * before], share), tracks[..., 2 * before :]], -1)
        complete, self.tail = tracks.split([tracks.shape[-1] - 2 * after, 2 * after], -1)
        return complete


def placed(tracks: Tensor, rows: Sequence[int], total: int) -> Tensor:
    """(..., row, time) on these `rows` of so many, with the others silent."""
    places = torch.tensor([rows.index(row) if row in rows else len(rows) for row in range(total)], dtype=torch.long)
    return pad(tracks[..., : len(rows), :], (0, 0, 0, 1))[..., places, :]
