"""Finds the moment at which a recorder changed: its channels turned, some skipped samples, or some failed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.channels.change_signs import (
    SAME_ECHOES,
    SHORTEST_S,
    Break,
    Sides,
    Signs,
    low_rate_sides,
    measure_signs,
    sides_of,
    whitened,
)
from torchsep.functional.support.host import fetched
from torchsep.functional.support.precision import full_precision

OWN = 2.5  # a microphone this much louder than the others is one talker's own, and may be muted between turns
TELLING_LAGS = 32  # of each pair, at which the two sides differ most; the rest differ by chance


class Change(NamedTuple):
    sample: int
    turn: int = 0  # from then on, each microphone lies this many channels further on
    early: Sequence[int] = ()  # the channels that skipped samples
    skipped: int = 0
    failed: Sequence[int] = ()


def mended(waveform: Tensor, changes: Sequence[Change], start: int = 0) -> Tensor:
    """(channel, time), which begins at the recording's sample `start`. Skipped samples come back as zeros."""
    for change in sorted(changes, key=lambda change: not change.turn):  # skips name the channels as they were at first
        after, first = waveform.roll(-change.turn, 0), change.sample - start
        since = torch.arange(waveform.shape[-1], device=waveform.device) - first
        early = list(change.early)
        after[early] = after[early].roll(change.skipped, -1) * (since >= change.skipped + max(0, -first))
        waveform = torch.where(since >= 0, after, waveform)
    return waveform


@full_precision
@torch.no_grad()
def find_change(waveform: Tensor, sample_rate: int) -> Change | None:
    """The clearest change in (channel, time) that lies a second or more from its ends."""
    if waveform.shape[-1] < SHORTEST_S * sample_rate:
        return None
    signs = Signs(*fetched(*measure_signs(sides := low_rate_sides(waveform, sample_rate))))
    turn, split = map(int, signs.turned())
    change = Change(0, turn)
    if not turn:
        split, change = int((found := signs.broken()).split), _failure_or_skip(sides, found)
        if not change.failed and not change.early:
            return None
    # Only the full rate shows the exact delay and moment.
    white = whitened(waveform, waveform.shape[-1])
    before, after = sides_of(white, sample_rate, waveform.shape[-1] // sample_rate).correlations[:, :, split]
    if change.early:
        pair = next(last for last in change.early if (last + 1) % len(waveform) not in change.early)
        shifts = torch.fft.irfft(torch.fft.rfft(after[pair]) * torch.fft.rfft(before[pair]).conj())
        change = change._replace(skipped=int(shifts[:sample_rate].argmax()))
    if change.turn:
        before = before + after.roll(-change.turn, 0)
        after = before.roll(change.turn, 0)
    first = max(0, split - 1) * sample_rate
    moment = first + _moment(white[:, first : (split + 3) * sample_rate], before, after)
    level = waveform[:, : moment + 1].norm(dim=-1)
    return None if (level[list(change.failed)] > OWN * level.quantile(0.5)).any() else change._replace(sample=moment)


def _failure_or_skip(sides: Sides, found: Break) -> Change:
    """Some pairs have lost their peak, or have it elsewhere, while others go on."""
    split, linked, lost, shift_s = found
    kept = linked & ~lost & (shift_s == 0)
    if (failed := lost & np.roll(lost, 1) & (linked | np.roll(linked, 1)) & kept.any()).any():
        return Change(0, failed=np.flatnonzero(failed).tolist())
    then, now = sides.echoes[:, int(split), kept.tolist()].flatten(1)
    shift_s = shift_s * (linked & ~lost & bool(torch.cosine_similarity(then, now, 0) > SAME_ECHOES))
    lags_s = shift_s.cumsum() - shift_s
    return Change(0, early=np.flatnonzero(2 * lags_s < lags_s.min() + lags_s.max()).tolist())


def _moment(white: Tensor, before: Tensor, after: Tensor) -> int:
    """The sample from which the channels are correlated as `after` (pair, lag) has it, and not as `before`."""
    difference, size = before - after, white.shape[-1] + before.shape[-1]
    difference = difference * (difference.abs() >= difference.abs().topk(TELLING_LAGS)[0][:, -1:])
    ahead, behind = difference.chunk(2, -1)
    filters = torch.fft.rfft(torch.cat([pad(ahead, (0, white.shape[-1])), behind], -1))
    neighbours = torch.fft.irfft(torch.fft.rfft(white.roll(-1, 0), size) * filters.conj(), size)
    scores = (white * neighbours[:, : white.shape[-1]]).sum(0)
    return int((scores - (difference * (before + after)).sum() / 2).cumsum(0).argmax())
