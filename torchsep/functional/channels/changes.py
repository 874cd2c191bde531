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
from torchsep.functional.support.linalg import nonzero
from torchsep.functional.support.precision import full_precision

LOW_RATE, WHITENING_SAMPLES = 4000, 256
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


@full_precision
@torch.no_grad()
def find_change(waveform: Tensor, sample_rate: int) -> Change | None:
    """The clearest change in (channel, time) that lies a second or more from its ends."""
    step, seconds = max(1, sample_rate // LOW_RATE), waveform.shape[-1] // sample_rate
    if seconds < 3:
        return None
    low = waveform[:, : seconds * sample_rate // step * step].unflatten(-1, (-1, step)).sum(-1)
    before, after = _sides(_whitened(low), rate := low.shape[-1] // seconds)
    balance = torch.arange(1, before.shape[1] + 1, device=low.device)
    balance = (balance * balance.flip(0)).sqrt()
    change, split = _turned(before, after, rate, balance) or _broken(before, after, rate, balance) or (None, 0)
    if change is None:
        return None
    # Only the full rate shows the exact delay and moment.
    white = _whitened(waveform)
    before, after = (side[:, split] for side in _sides(white, sample_rate))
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


def _whitened(waveform: Tensor) -> Tensor:
    frames = WHITENING_SAMPLES, WHITENING_SAMPLES // 2
    white = istft(stft(waveform, *frames).sgn(), *frames, waveform.shape[-1])
    return white * nonzero(white.square().mean(-1).max()).rsqrt()


def _sides(white: Tensor, rate: int) -> tuple[Tensor, Tensor]:
    """The mean correlations before and after each full second: (pair, second, lag). Negative lags wrap round."""
    spectra = torch.fft.rfft(white.unfold(-1, rate, rate), 2 * rate)
    sums = torch.fft.irfft(spectra.roll(-1, 0) * spectra.conj()).cumsum(1) / rate
    seconds = torch.arange(1, sums.shape[1], device=white.device).unsqueeze(-1)
    return sums[:, :-1] / seconds, (sums[:, -1:] - sums[:, :-1]) / seconds.flip(0)


def _echoes(correlations: Tensor, rate: int) -> Tensor:
    first, last = (round(seconds * rate) for seconds in ECHOES_S)
    return torch.cat([correlations[..., first:last], correlations[..., -last:-first]], -1)


def _turned(before: Tensor, after: Tensor, rate: int, balance: Tensor) -> tuple[Change, int] | None:
    """Each pair has taken over the echoes of another."""
    then, now = ((x - x.mean(0)).transpose(0, 1) for x in (_echoes(before, rate), _echoes(after, rate)))
    then, now = (x / nonzero(x.norm(dim=(1, 2), keepdim=True)) for x in (then, now))
    pairs = then @ now.mT
    alike = torch.stack([pairs.roll(-turn, -1).diagonal(0, 1, 2).sum(-1) for turn in range(len(before))])
    turn, split = divmod(int(((alike - alike[0]) * balance).argmax()), len(balance))
    is_clear = alike[turn, split] > SAME_ECHOES + alike[0, split].clamp(min=0)
    return (Change(0, turn), split) if is_clear else None


def _broken(before: Tensor, after: Tensor, rate: int, balance: Tensor) -> tuple[Change, int] | None:
    """Some pairs have lost their peak, or have it elsewhere, while others go on."""
    height, peak = before.abs().max(-1)
    left = after.gather(-1, peak.unsqueeze(-1)).squeeze(-1).abs()
    split = int(((height - left).amax(0) * balance).argmax())
    before, after, height, peak = before[:, split], after[:, split], height[:, split], peak[:, split]
    new_height, new_peak = after.abs().max(-1)
    shift = (new_peak - peak + rate) % (2 * rate) - rate
    linked, lost = height > LINKED, new_height <= COLLAPSED * height
    moved = linked & ~lost & (shift.abs() > SHORTEST_SKIP_S * rate)
    kept = linked & ~lost & ~moved
    failed = lost & lost.roll(1) & (linked | linked.roll(1))
    if kept.any() and failed.any():
        return Change(0, failed=failed.nonzero().flatten().tolist()), split
    then, now = (_echoes(x[kept], rate).flatten() for x in (before, after))
    if moved.any() and torch.cosine_similarity(then, now, 0) > SAME_ECHOES:
        lags = pad((shift * moved).cumsum(0), (1, -1))
        if early := (2 * lags < lags.min() + lags.max()).nonzero().flatten().tolist():
            return Change(0, early=early), split
    return None


def _moment(white: Tensor, before: Tensor, after: Tensor) -> int:
    """The sample from which the channels are correlated as `after` (pair, lag) has it, and not as `before`."""
    difference, size = before - after, white.shape[-1] + before.shape[-1]
    difference = difference * (difference.abs() >= difference.abs().topk(TELLING_LAGS)[0][:, -1:])
    ahead, behind = difference.chunk(2, -1)
    filters = torch.fft.rfft(torch.cat([pad(ahead, (0, white.shape[-1])), behind], -1))
    neighbours = torch.fft.irfft(torch.fft.rfft(white.roll(-1, 0), size) * filters.conj(), size)
    scores = (white * neighbours[:, : white.shape[-1]]).sum(0)
    return int((scores - (difference * (before + after)).sum() / 2).cumsum(0).argmax())
