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


class Signs(NamedTuple):
    """Of a change in each item. A split is the number of the second after which it lies."""

    turn: Tensor  # (...); zero for none
    turn_split: Tensor
    failed: Tensor  # (..., channel)
    shifts: Tensor  # (..., channel): how far each one's delay to the next has moved, at the low rate
    break_split: Tensor

    @property
    def any(self) -> Tensor:
        return (self.turn > 0) | self.failed.any(-1) | self.shifts.any(-1)


@full_precision
@torch.no_grad()
def signs_of_change(waveform: Tensor, sample_rate: int, lengths: Tensor) -> Signs:
    """For (..., channel, time) of `SHORTEST_S` or more, with zeros past each item's own `lengths` (...)."""
    step, most = max(1, sample_rate // LOW_RATE), waveform.shape[-1] // sample_rate
    low = run_sums(waveform.narrow(-1, 0, most * sample_rate // step * step), step)
    rate, seconds = low.shape[-1] // most, (lengths // sample_rate).to(low)[..., None, None]
    is_whole = torch.arange(low.shape[-1], device=low.device) < seconds * rate
    before, after, balance = _sides(_whitened(low * is_whole, seconds * rate) * is_whole, rate, seconds)
    return Signs(*_turned(before, after, rate, balance), *_broken(before, after, rate, balance))


@full_precision
@torch.no_grad()
def find_change(waveform: Tensor, sample_rate: int) -> Change | None:
    """The clearest change in (channel, time) that lies a second or more from its ends."""
    length = torch.tensor(waveform.shape[-1], device=waveform.device)
    if (
        waveform.shape[-1] < SHORTEST_S * sample_rate
        or not (signs := signs_of_change(waveform, sample_rate, length)).any
    ):
        return None
    change, split = Change(0, int(signs.turn)), int(signs.turn_split if signs.turn else signs.break_split)
    if not change.turn:
        lags, failed = pad(signs.shifts.cumsum(0), (1, -1)), signs.failed.nonzero().flatten().tolist()
        early = [] if failed else (2 * lags < lags.min() + lags.max()).nonzero().flatten().tolist()
        if not failed and not early:
            return None
        change = Change(0, early=early, failed=failed)
    # Only the full rate shows the exact delay and moment.
    white = _whitened(waveform, length)
    before, after = (side[:, split] for side in _sides(white, sample_rate, (length // sample_rate).view(1, 1))[:2])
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


def _whitened(waveform: Tensor, length: Tensor) -> Tensor:
    frames = WHITENING_SAMPLES, WHITENING_SAMPLES // 2
    white = istft(stft(waveform, *frames).sgn(), *frames, waveform.shape[-1])
    return white * (length.sqrt() / nonzero(white.norm(dim=-1, keepdim=True).amax(-2, keepdim=True)))


def _sides(white: Tensor, rate: int, seconds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean correlations before and after each full second, (..., pair, second, lag). Negative lags wrap round.

    Also how evenly each second splits the item's own `seconds` (..., 1, 1): (..., 1, second).
    """
    spectra = torch.fft.rfft(white.unfold(-1, rate, rate), 2 * rate)
    sums = torch.fft.irfft(spectra.roll(-1, -3) * spectra.conj()).cumsum(-2)
    first, total = sums.split([sums.shape[-2] - 1, 1], -2)
    done = torch.arange(1, sums.shape[-2], device=white.device)
    left = (seconds - done).relu()
    before, after = first / (rate * done.unsqueeze(-1)), (total - first) / (rate * left.clamp(min=1)).unsqueeze(-1)
    return before, after, (done * left).sqrt() * (seconds >= SHORTEST_S)


def _echoes(correlations: Tensor, rate: int) -> Tensor:
    first, last = (round(seconds * rate) for seconds in ECHOES_S)
    return torch.cat([correlations[..., first:last], correlations[..., -last:-first]], -1)


def _turned(before: Tensor, after: Tensor, rate: int, balance: Tensor) -> tuple[Tensor, Tensor]:
    """Each pair has taken over the echoes of another."""
    echoes = torch.stack([_echoes(before, rate), _echoes(after, rate)]).transpose(-3, -2)
    echoes = echoes - echoes.mean(-2, keepdim=True)
    then, now = echoes / nonzero(echoes.norm(dim=(-2, -1), keepdim=True))
    pairs, count = then @ now.mT, before.shape[-3]
    alike = torch.cat([pairs, pairs], -1).unfold(-1, count, 1).narrow(-2, 0, count).diagonal(0, -3, -2).sum(-1)
    unturned = alike.narrow(-1, 0, 1)  # of (..., second, turn)
    best = ((alike - unturned) * balance.mT).flatten(-2).argmax(-1, keepdim=True)
    is_clear = (alike - unturned.relu()).flatten(-2).gather(-1, best) > SAME_ECHOES
    return (best % count * is_clear).squeeze(-1), best.squeeze(-1) // count


def _broken(before: Tensor, after: Tensor, rate: int, balance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Some pairs have lost their peak, or have it elsewhere, while others go on."""
    height, peak = before.abs().max(-1, keepdim=True)
    fall = (height - after.gather(-1, peak).abs()).amax(-3) * balance.mT
    score, split = torch.where(balance.mT > 0, fall, -torch.inf).max(-2, keepdim=True)
    before, after, height, peak = (
        x.gather(-2, split.unsqueeze(-1).expand(*x.shape[:-2], 1, x.shape[-1])).squeeze(-2)
        for x in (before, after, height, peak)
    )
    new_height, new_peak = after.abs().max(-1, keepdim=True)
    shift = (new_peak - peak + rate) % (2 * rate) - rate
    linked, lost = (height > LINKED) & (score > -torch.inf), new_height <= COLLAPSED * height
    goes_on = linked & ~lost
    moved = goes_on & (shift.abs() > SHORTEST_SKIP_S * rate)
    kept = goes_on & ~moved
    failed = lost & lost.roll(1, -2) & (linked | linked.roll(1, -2)) & kept.any(-2, keepdim=True)
    then, now = ((_echoes(x, rate) * kept).flatten(-2) for x in (before, after))
    is_same_room = torch.cosine_similarity(then, now, -1).unsqueeze(-1) > SAME_ECHOES
    return failed.squeeze(-1), (shift * moved).squeeze(-1) * is_same_room, split.view(split.shape[:-2])


def _moment(white: Tensor, before: Tensor, after: Tensor) -> int:
    """The sample from which the channels are correlated as `after` (pair, lag) has it, and not as `before`."""
    difference, size = before - after, white.shape[-1] + before.shape[-1]
    difference = difference * (difference.abs() >= difference.abs().topk(TELLING_LAGS)[0][:, -1:])
    ahead, behind = difference.chunk(2, -1)
    filters = torch.fft.rfft(torch.cat([pad(ahead, (0, white.shape[-1])), behind], -1))
    neighbours = torch.fft.irfft(torch.fft.rfft(white.roll(-1, 0), size) * filters.conj(), size)
    scores = (white * neighbours[:, : white.shape[-1]]).sum(0)
    return int((scores - (difference * (before + after)).sum() / 2).cumsum(0).argmax())
