"""Watches a recording for changes of the recorder, and says when they were."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsep.channels.change_signs import SHORTEST_S, low_rate_sides, measure_signs, whole_seconds
from torchsep.channels.changes import Change, find_change, mended
from torchsep.findings import Finding, Kind
from torchsep.functional.support.host import fetched, sent
from torchsep.nn import protocols
from torchsep.pipeline.front.alignment import EXCERPT_S
from torchsep.pipeline.front.health import own_voices

MOST_CHANGES = 3  # in two pieces


def watched(
    pieces: Iterable[Tensor],
    changes: list[Change],
    stft: protocols.STFT,
    sample_rate: int,
    has_array: bool,
    lengths: Tensor | None = None,
) -> Iterator[Tensor]:
    """Pass on `pieces` (..., channel, time), and add to `changes` what happens in each, seen with the one before."""
    previous, seen = list[Tensor](), 0
    for piece in pieces:
        yield piece
        window, start = torch.cat([*previous, piece], -1).detach(), seen - sum(one.shape[-1] for one in previous)
        left = None if lengths is None else (lengths - start) * (lengths > seen)
        for _ in range(MOST_CHANGES):
            failed = sent(failed_within(changes, start, start + window.shape[-1]), window).unsqueeze(-1)
            so_far = mended(window, changes, start) * ~failed
            change = find_change(so_far, sample_rate, left)
            if change is not None and not has_array:
                change = _without_turn_taking(change, stft(so_far), stft.hop_length, sample_rate)
            if change is None:
                break
            changes.append(change._replace(sample=start + change.sample))
        previous, seen = [piece], seen + piece.shape[-1]


def _without_turn_taking(change: Change, spectrum: Tensor, hop: int, sample_rate: int) -> Change | None:
    """Among channels with voices of their own, what looks like a turn or a failure is the talkers taking turns."""
    since = hop * torch.arange(spectrum.shape[-1], device=spectrum.device) - sent(change.sample, spectrum)[..., None]

    def own_within(frames: Tensor) -> Tensor:
        return own_voices(spectrum * frames[..., None, None, :], sample_rate, has_array=False)

    # A failure's moment may be a second off, and the channel's last sound would then pass for its own.
    second = sample_rate
    bars_turn, bars_failure = fetched(own_within(since < 0), own_within(since < -second) | own_within(since > second))
    change = change._replace(turn=change.turn * ~bars_turn.any(-1), failed=change.failed & ~bars_failure)
    return change if change.found.any() else None


def measure_changes(waveform: Tensor, rate: int, lengths: Tensor | None) -> Iterator[list[Tensor]]:
    """`measure_signs` in each window of (..., channel, time) that `watched` would look into."""
    samples, piece = waveform.shape[-1], round(EXCERPT_S * rate)
    if samples >= SHORTEST_S * rate:
        for start in range(0, max(1, samples - piece), piece):
            window, left = waveform[..., start : start + 2 * piece], None if lengths is None else lengths - start
            yield measure_signs(low_rate_sides(window, rate, whole_seconds(window, rate, left)))


def failed_within(changes: Sequence[Change], start: int, end: int) -> np.ndarray:
    """(..., channel): true for one that fails within these samples. No beam suits both parts, so it is left out."""
    return np.any([one.failed & ((start <= one.sample) & (one.sample < end))[..., None] for one in changes], 0)


def change_findings(changes: Sequence[Change], sample_rate: int) -> Iterator[Finding]:
    for change in changes:
        for item in map(tuple, np.argwhere(change.found).tolist()):
            sample, turn, skipped, failed = (field[item] for field in change)
            time_s, channels = float(sample / sample_rate), tuple(np.flatnonzero(failed | (skipped > 0)).tolist())
            if failed.any():
                yield Finding(Kind.FAILED, item, (time_s,), channels)
            elif channels:
                yield Finding(Kind.SKIPPED, item, (time_s, float(1000 * skipped.max() / sample_rate)), channels)
            else:
                yield Finding(Kind.TURNED, item, (time_s,), (0,), int(turn))
