"""Watches a recording for changes of the recorder, and says when they were."""

import warnings
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from torchsep.functional.channels.change_signs import SHORTEST_S, low_rate_sides, measure_signs
from torchsep.functional.channels.changes import Change, find_change, mended
from torchsep.pipeline.base import Pipeline, TalkerPipeline
from torchsep.pipeline.front.alignment import EXCERPT_S
from torchsep.pipeline.notices import ItemWarning

MOST_CHANGES = 3  # in two pieces


def watched(
    pipeline: Pipeline, pieces: Iterable[Tensor], changes: list[Change], item: Sequence[int] = ()
) -> Iterator[Tensor]:
    """Pass on `pieces` (channel, time), and add to `changes` what happens in them. Each is seen with the one before."""
    previous, start = list[Tensor](), 0
    for piece in pieces:
        yield piece
        window = torch.cat([*previous, piece], -1).detach()
        for _ in range(MOST_CHANGES if isinstance(pipeline, TalkerPipeline) else 0):
            repaired = mended(window, changes, start)
            repaired[failed_within(changes, start, start + window.shape[-1])] = 0
            if (change := find_change(repaired, pipeline.sample_rate)) is None:
                break
            changes.append(change._replace(sample=start + change.sample))
            _warn(pipeline, changes[-1], item)
        previous, start = [piece], start + window.shape[-1] - piece.shape[-1]


def measure_changes(pipeline: Pipeline, waveform: Tensor, lengths: Tensor | None) -> Iterator[list[Tensor]]:
    """`measure_signs` in each window of (..., channel, time) that `watched` would look into."""
    rate, samples, piece = pipeline.sample_rate, waveform.shape[-1], round(EXCERPT_S * pipeline.sample_rate)
    if isinstance(pipeline, TalkerPipeline) and samples >= SHORTEST_S * rate:
        for start in range(0, max(1, samples - piece), piece):
            window, left = waveform[..., start : start + 2 * piece], None if lengths is None else lengths - start
            yield measure_signs(low_rate_sides(window, rate, left))


def failed_within(changes: Sequence[Change], start: int, end: int) -> list[int]:
    """The channels that work for just a part of these samples. No beam suits both parts, so they are left out."""
    return [channel for change in changes if start <= change.sample < end for channel in change.failed]


def _warn(pipeline: Pipeline, change: Change, item: Sequence[int]) -> None:
    rate, channels = pipeline.sample_rate, [*change.failed, *change.early]
    who = f"channel{'s' * (len(channels) > 1)} {', '.join(['{}'] * len(channels))}"
    if change.failed:
        what = f"{who} failed, and the other channels are used instead"
    elif change.early:
        what = f"{who} skipped {1000 * change.skipped / rate:.1f} ms, which was made up for"
    else:
        what, channels = (
            "the order of the channels turned (channel {} went to {}), and was turned back",
            [0, change.turn],
        )
    names = None if pipeline.array is None else pipeline.array.channels
    warnings.warn(ItemWarning(f"at {change.sample / rate:.1f} s, {what}", item, channels, names), stacklevel=2)
