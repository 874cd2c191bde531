"""Finds the moment at which a recorder changed: its channels turned, some skipped samples, or some failed.

Each channel is correlated with the next, second by second. The peak of that correlation shows whether the two are
in step. The echoes beside the peak belong to one talker and one pair of microphones, and so tell a change of the
recorder from a change of talkers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.stft import istft, stft
from torchsep.functional.support.linalg import nonzero, run_sums
from torchsep.functional.support.precision import full_precision

LOW_RATE, WHITENING_SAMPLES, SHORTEST_S = 4000, 256, 3
ECHOES_S, SHORTEST_SKIP_S = (0.003, 0.05), 0.006
LINKED, COLLAPSED = 0.25, 0.3  # a peak at which two microphones hear the same; the share of it that a failure leaves
OWN = 2.5  # a microphone this much louder than the others is one talker's own, and may be muted between turns
SAME_ECHOES = 0.2  # as a correlation; other talkers, or other pairs, stay near zero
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


class Sides(NamedTuple):
    """The mean correlations on either side of each full second, (..., pair, second, lag). Negative lags wrap round."""

    before: Tensor
    after: Tensor
    balance: Tensor  # (..., 1, second, 1): how evenly each second splits the item

    @property
    def rate(self) -> int:
        return self.before.shape[-1] // 2


class Break(NamedTuple):
    """The second after which the pairs' peaks fall most, and what becomes of each there: (..., pair, 1, 1)."""

    split: Tensor
    linked: Tensor
    lost: Tensor
    moved: Tensor
    shift: Tensor  # of its delay, at the low rate


@full_precision
@torch.no_grad()
def may_have_changed(waveform: Tensor, sample_rate: int, lengths: Tensor | None) -> Tensor:
    """(...): false where `find_change` would find nothing in (..., channel, time), of `SHORTEST_S` or more."""
    sides = _low_rate_sides(waveform, sample_rate, lengths)
    found = _broken(sides)
    return (found.linked & (found.lost | found.moved)).any((-3, -2, -1)).logical_or(_turned(sides)[0])


@full_precision
@torch.no_grad()
def find_change(waveform: Tensor, sample_rate: int) -> Change | None:
    """The clearest change in (channel, time) that lies a second or more from its ends."""
    if waveform.shape[-1] < SHORTEST_S * sample_rate:
        return None
    turn, split = map(int, _turned(sides := _low_rate_sides(waveform, sample_rate, None)))
    change = Change(0, turn)
    if not turn:
        split, change = int((found := _broken(sides)).split), _failure_or_skip(sides, found)
        if not change.failed and not change.early:
            return None
    # Only the full rate shows the exact delay and moment.
    white = _whitened(waveform, waveform.shape[-1])
    before, after = (side[:, split] for side in _sides(white, sample_rate, waveform.shape[-1] // sample_rate)[:2])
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


def _low_rate_sides(waveform: Tensor, sample_rate: int, lengths: Tensor | None) -> Sides:
    step, most = max(1, sample_rate // LOW_RATE), waveform.shape[-1] // sample_rate
    low = run_sums(waveform.narrow(-1, 0, most * sample_rate // step * step), step)
    rate = low.shape[-1] // most
    if lengths is None:
        return _sides(_whitened(low.narrow(-1, 0, most * rate), most * rate), rate, most)
    seconds = (lengths // sample_rate).clamp(0, most)[..., None, None]
    is_whole = torch.arange(low.shape[-1], device=low.device) < seconds * rate
    seconds = (seconds * (seconds >= SHORTEST_S)).unsqueeze(-1)
    return _sides(_whitened(low * is_whole, seconds.squeeze(-1) * rate) * is_whole, rate, seconds)


def _whitened(waveform: Tensor, length: Tensor | int) -> Tensor:
    frames = WHITENING_SAMPLES, WHITENING_SAMPLES // 2
    white = istft(stft(waveform, *frames).sgn(), *frames, waveform.shape[-1])
    return white / (nonzero(white.norm(dim=-1, keepdim=True).amax(-2, keepdim=True)) / length**0.5)


def _sides(white: Tensor, rate: int, seconds: Tensor | int) -> Sides:
    """Each item is so many whole `seconds` long."""
    spectra = torch.fft.rfft(white.unfold(-1, rate, rate), 2 * rate, norm="ortho")
    sums = torch.fft.irfft(spectra.roll(-1, -3) * spectra.conj()).cumsum(-2)
    first, total = sums.split([sums.shape[-2] - 1, 1], -2)
    done = torch.arange(1, sums.shape[-2], device=white.device).view(1, -1, 1) / 2  # the transform halved the sums
    left = (seconds / 2 - done).relu()
    return Sides(first / done, (total - first) / nonzero(left), (done * left).sqrt())


def _echoes(correlations: Tensor, rate: int) -> Tensor:
    first, last = (round(seconds * rate) for seconds in ECHOES_S)
    return torch.cat([correlations[..., first:last], correlations[..., -last:-first]], -1)


def _turned(sides: Sides) -> tuple[Tensor, Tensor]:
    """By how many pairs the echoes have moved on, and after which second. Both are (...)."""
    echoes = torch.stack([_echoes(side, sides.rate).transpose(-3, -2) for side in sides[:2]])
    echoes = echoes - echoes.mean(-2, keepdim=True)
    then, now = echoes / nonzero(echoes.norm(dim=(-2, -1), keepdim=True))
    pairs, count = then @ now.mT, then.shape[-2]
    alike = torch.cat([pairs, pairs], -1).unfold(-1, count, 1).narrow(-2, 0, count).diagonal(0, -3, -2).sum(-1)
    unturned = alike.narrow(-1, 0, 1)  # of (..., second, turn)
    best = ((alike - unturned) * sides.balance.squeeze(-3)).flatten(-2).argmax(-1, keepdim=True)
    is_clear = (alike - unturned.relu()).flatten(-2).gather(-1, best) > SAME_ECHOES
    return (best % count * is_clear).squeeze(-1), best.squeeze(-1) // count


def _broken(sides: Sides) -> Break:
    before, after, rate = sides.before.abs(), sides.after.abs(), sides.rate
    (height, peak), (new_height, new_peak) = before.max(-1, keepdim=True), after.max(-1, keepdim=True)
    fall = (height - after.gather(-1, peak)).amax(-3, keepdim=True) * sides.balance
    is_inside, shift = sides.balance > 0, (new_peak - peak + rate) % (2 * rate) - rate
    split = fall.masked_fill(~is_inside, -torch.inf).argmax(-2, keepdim=True)
    linked, lost, moved = height > LINKED, new_height <= COLLAPSED * height, shift.abs() > SHORTEST_SKIP_S * rate
    signs = torch.stack([linked & is_inside, lost, moved])
    at = split.expand(*shift.shape[:-2], 1, 1)
    return Break(split, *signs.gather(-2, at.expand(3, *at.shape)), shift.gather(-2, at))


def _failure_or_skip(sides: Sides, found: Break) -> Change:
    """Of one recording: some pairs have lost their peak, or have it elsewhere, while others go on."""
    linked, lost, moved, shift = (x.flatten() for x in found[1:])
    kept = linked & ~lost & ~moved
    if failed := (lost & lost.roll(1) & (linked | linked.roll(1)) & kept.any()).nonzero().flatten().tolist():
        return Change(0, failed=failed)
    then, now = (_echoes(side[kept, int(found.split)], sides.rate).flatten() for side in sides[:2])
    is_same_room = torch.cosine_similarity(then, now, 0) > SAME_ECHOES
    lags = pad((shift * (linked & ~lost & moved & is_same_room)).cumsum(0), (1, -1))
    return Change(0, early=(2 * lags < lags.min() + lags.max()).nonzero().flatten().tolist())


def _moment(white: Tensor, before: Tensor, after: Tensor) -> int:
    """The sample from which the channels are correlated as `after` (pair, lag) has it, and not as `before`."""
    difference, size = before - after, white.shape[-1] + before.shape[-1]
    difference = difference * (difference.abs() >= difference.abs().topk(TELLING_LAGS)[0][:, -1:])
    ahead, behind = difference.chunk(2, -1)
    filters = torch.fft.rfft(torch.cat([pad(ahead, (0, white.shape[-1])), behind], -1))
    neighbours = torch.fft.irfft(torch.fft.rfft(white.roll(-1, 0), size) * filters.conj(), size)
    scores = (white * neighbours[:, : white.shape[-1]]).sum(0)
    return int((scores - (difference * (before + after)).sum() / 2).cumsum(0).argmax())
