"""Finds the moment at which a recorder changed: its channels turned, some skipped samples, or some failed."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.channels.alignment import EXCERPT_S
from torchsep.channels.change_signs import (
    SAME_ECHOES,
    SHORTEST_S,
    Break,
    Sides,
    Signs,
    low_rate_sides,
    measure_signs,
    sides_of,
    whole_seconds,
)
from torchsep.channels.health import own_voices
from torchsep.findings import Finding, Kind
from torchsep.functional.support.host import fetched, sent
from torchsep.functional.support.precision import full_precision
from torchsep.nn import protocols

LEAST_GAIN = 0.02  # in the likeness of all correlations before and after a turn; chance gives under a tenth of it
TELLING_LAGS = 32  # of each pair, at which the two sides differ most; the rest differ by chance


class Change(NamedTuple):
    """At most one in each item. An item without any has zeros."""

    sample: np.ndarray  # (...)
    turn: np.ndarray  # (...): from then on, each microphone lies this many channels further on
    skipped: np.ndarray  # (..., channel), in samples
    failed: np.ndarray  # (..., channel)

    @property
    def found(self) -> np.ndarray:
        return (self.turn > 0) | (self.skipped > 0).any(-1) | self.failed.any(-1)


def mended(waveform: Tensor, changes: Sequence[Change], start: int = 0) -> Tensor:
    """(..., channel, time), which begins at the recording's sample `start`. Skipped samples come back as zeros."""
    times = torch.arange(waveform.shape[-1], device=waveform.device)
    firsts = [sent(change.sample - start, waveform)[..., None, None] for change in changes]
    for change, first in zip(changes, firsts, strict=True):
        if change.turn.any():
            waveform = torch.where(times >= first, _turned(waveform, -change.turn), waveform)
    for change, first in zip(changes, firsts, strict=True):  # skips name the channels as they were at first
        if change.skipped.any():
            origins = times - sent(change.skipped, waveform).unsqueeze(-1)
            later = waveform.gather(-1, origins.clamp(min=0)) * (origins >= first.clamp(min=0))
            waveform = torch.where(times >= first, later, waveform)
    return waveform


@full_precision
@torch.no_grad()
def find_change(waveform: Tensor, sample_rate: int, lengths: Tensor | None = None) -> Change | None:
    """The clearest change in each item of (..., channel, time) that lies a second or more from its ends."""
    if waveform.shape[-1] < SHORTEST_S * sample_rate:
        return None
    seconds = whole_seconds(waveform, sample_rate, lengths)
    signs = Signs(*fetched(*measure_signs(sides := low_rate_sides(waveform, sample_rate, seconds))))
    if not signs.any.any():
        return None
    (turn, split), broken = signs.turned(), signs.broken()
    failed, early = (channels & (turn == 0)[..., None] for channels in _failed_or_early(sides, broken))
    if not Change(split, turn, early, failed).found.any():
        return None

    # Only the full rate shows the exact delay and moment.
    sides, second = sides_of(waveform, sample_rate, seconds), sent(np.where(turn, split, broken.split), waveform)
    before, after = sides.correlations.take_along_dim(second[None, ..., None, None, None], -2).squeeze(-2)
    shifts = torch.fft.irfft(torch.fft.rfft(after) * torch.fft.rfft(before).conj())[..., :sample_rate].argmax(-1)
    turned_back = _turned(after, -turn)
    gain = _likeness(before, turned_back) - _likeness(before, after)
    is_turned, pooled = sent(turn > 0, waveform)[..., None, None], before + turned_back
    before, after = torch.where(is_turned, pooled, before), torch.where(is_turned, _turned(pooled, turn), after)
    times = (second[..., None, None] - 1) * sample_rate + torch.arange(4 * sample_rate, device=second.device)
    moment = _moment(sides.white, times, (times >= 0) & (times < seconds * sample_rate), before, after)
    sample, skipped, is_proven = fetched(moment[..., 0, 0], shifts, gain > LEAST_GAIN)

    last_early = (early & ~np.roll(early, -1, -1)).argmax(-1, keepdims=True)
    change = Change(sample, turn * is_proven, early * np.take_along_axis(skipped, last_early, -1), failed)
    return change if change.found.any() else None


def _likeness(first: Tensor, second: Tensor) -> Tensor:
    """Of two sets of correlations (..., pair, lag). With their peaks in it, faint echoes cannot agree by chance."""
    return torch.cosine_similarity(first.flatten(-2), second.flatten(-2), -1)


def _turned(rows: Tensor, turn: np.ndarray) -> Tensor:
    """Rolls the rows of each item by its own `turn`."""
    origins = (np.arange(rows.shape[-2]) - turn[..., None]) % rows.shape[-2]
    return rows.take_along_dim(sent(origins, rows).unsqueeze(-1), -2)


def _failed_or_early(sides: Sides, broken: Break) -> tuple[np.ndarray, np.ndarray]:
    """Both (..., channel). Some pairs have lost their peak, or have it elsewhere, while others go on."""
    split, linked, lost, shift_s = broken
    kept = linked & ~lost & (shift_s == 0)
    failed = lost & np.roll(lost, 1, -1) & (linked | np.roll(linked, 1, -1)) & kept.any(-1, keepdims=True)
    echoes = sides.echoes.take_along_dim(sent(split, sides.white)[None, ..., None, None, None], -3).squeeze(-3)
    then, now = (echoes * sent(kept, echoes).unsqueeze(-1)).flatten(-2)
    (likeness,) = fetched(torch.cosine_similarity(then, now, -1).unsqueeze(-1))
    shift_s = shift_s * (linked & ~lost & (likeness > SAME_ECHOES) & ~failed.any(-1, keepdims=True))
    lags_s = shift_s.cumsum(-1) - shift_s
    return failed, 2 * lags_s < lags_s.min(-1, keepdims=True) + lags_s.max(-1, keepdims=True)


def _moment(white: Tensor, times: Tensor, inside: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Of the `times` (..., 1, time) that are `inside`, the one from which the channels are correlated as `after`."""
    white = white.take_along_dim(times * inside, -1) * inside
    difference, size = before - after, white.shape[-1] + before.shape[-1]
    difference = difference * (difference.abs() >= difference.abs().topk(TELLING_LAGS)[0][..., -1:])
    ahead, behind = difference.chunk(2, -1)
    filters = torch.fft.rfft(torch.cat([pad(ahead, (0, white.shape[-1])), behind], -1))
    neighbours = torch.fft.irfft(torch.fft.rfft(white.roll(-1, -2), size) * filters.conj(), size)
    scores = (white * neighbours[..., : white.shape[-1]]).sum(-2, keepdim=True)
    scores = scores - (difference * (before + after)).sum((-2, -1), keepdim=True) / 2
    return times.gather(-1, scores.cumsum(-1).masked_fill(~inside, -torch.inf).argmax(-1, keepdim=True))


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
