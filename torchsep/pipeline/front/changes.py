"""Watches a recording for changes of the recorder, and says when they were."""

import warnings
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsep.channels.change_signs import SHORTEST_S, low_rate_sides, measure_signs, whole_seconds
from torchsep.channels.changes import Change, find_change, mended
from torchsep.functional.support.host import fetched, sent
from torchsep.pipeline.base import Pipeline, TalkerPipeline
from torchsep.pipeline.front.alignment import EXCERPT_S
from torchsep.pipeline.front.health import own_voices
from torchsep.pipeline.notices import ItemWarning

MOST_CHANGES = 3  # in two pieces


def watched(
    pipeline: Pipeline, pieces: Iterable[Tensor], changes: list[Change], lengths: Tensor | None = None
) -> Iterator[Tensor]:
    """Pass on `pieces` (..., channel, time), and add to `changes` what happens in each, seen with the one before."""
    previous, seen = list[Tensor](), 0
    for piece in pieces:
        yield piece
        window, start = torch.cat([*previous, piece], -1).detach(), seen - sum(one.shape[-1] for one in previous)
        left = None if lengths is None else (lengths - start) * (lengths > seen)
        for _ in range(MOST_CHANGES if isinstance(pipeline, TalkerPipeline) else 0):
            failed = sent(failed_within(changes, start, start + window.shape[-1]), window).unsqueeze(-1)
            if (change := _recorders_change(pipeline, mended(window, changes, start) * ~failed, left)) is None:
                break
            changes.append(change._replace(sample=start + change.sample))
            for item in np.argwhere(change.found).tolist():
                _warn(pipeline, Change(*(field[tuple(item)] for field in changes[-1])), item)
        previous, seen = [piece], seen + piece.shape[-1]


def _recorders_change(pipeline: Pipeline, window: Tensor, lengths: Tensor | None) -> Change | None:
    """Among channels with voices of their own, what looks like a turn or a failure is the talkers taking turns."""
    if (change := find_change(window, pipeline.sample_rate, lengths)) is None:
        return None
    spectrum, hop = pipeline.stft(window), pipeline.stft.hop_length
    since = hop * torch.arange(spectrum.shape[-1], device=window.device) - sent(change.sample, window)[..., None]

    def own_within(frames: Tensor) -> Tensor:
        return own_voices(pipeline, spectrum * frames[..., None, None, :])

    # A failure's moment may be a second off, and the channel's last sound would then pass for its own.
    second = pipeline.sample_rate
    bars_turn, bars_failure = fetched(own_within(since < 0), own_within(since < -second) | own_within(since > second))
    change = change._replace(turn=change.turn * ~bars_turn.any(-1), failed=change.failed & ~bars_failure)
    return change if change.found.any() else None


def measure_changes(pipeline: Pipeline, waveform: Tensor, lengths: Tensor | None) -> Iterator[list[Tensor]]:
    """`measure_signs` in each window of (..., channel, time) that `watched` would look into."""
    rate, samples, piece = pipeline.sample_rate, waveform.shape[-1], round(EXCERPT_S * pipeline.sample_rate)
    if isinstance(pipeline, TalkerPipeline) and samples >= SHORTEST_S * rate:
        for start in range(0, max(1, samples - piece), piece):
            window, left = waveform[..., start : start + 2 * piece], None if lengths is None else lengths - start
            yield measure_signs(low_rate_sides(window, rate, whole_seconds(window, rate, left)))


def failed_within(changes: Sequence[Change], start: int, end: int) -> np.ndarray:
    """(..., channel): true for one that fails within these samples. No beam suits both parts, so it is left out."""
    return np.any([one.failed & ((start <= one.sample) & (one.sample < end))[..., None] for one in changes], 0)


def _warn(pipeline: Pipeline, change: Change, item: Sequence[int]) -> None:
    rate, channels = pipeline.sample_rate, np.flatnonzero(change.failed | (change.skipped > 0)).tolist()
    who = f"channel{'s' * (len(channels) > 1)} {', '.join(['{}'] * len(channels))}"
    if change.failed.any():
        what = f"{who} failed, and the other channels are used instead"
    elif channels:
        what = f"{who} skipped {1000 * change.skipped.max() / rate:.1f} ms, which was made up for"
    else:
        what = "the order of the channels turned (channel {} went to {}), and was turned back"
        channels = [0, int(change.turn)]
    names = None if pipeline.array is None else pipeline.array.channels
    warnings.warn(ItemWarning(f"at {change.sample / rate:.1f} s, {what}", item, channels, names), stacklevel=2)
