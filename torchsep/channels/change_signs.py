"""Signs that a recorder changed midway. The device measures them, and the host judges those few numbers.

Each channel is correlated with the next, second by second. The peak of that correlation shows whether the two are
in step. The echoes beside the peak belong to one talker and one pair of microphones, and so tell a change of the
recorder from a change of talkers.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.functional.stft import istft, stft
from torchsep.functional.support.linalg import nonzero, products, run_sums
from torchsep.functional.support.precision import full_precision

LOW_RATE, WHITENING_SAMPLES, SHORTEST_S = 4000, 256, 3
ECHOES_S, SHORTEST_SKIP_S = (0.003, 0.05), 0.006
LINKED, COLLAPSED = 0.25, 0.3  # a peak at which two microphones hear the same; the share of it that a failure leaves
SAME_ECHOES = 0.2  # as a correlation; other talkers, or other pairs, stay near zero


class Sides(NamedTuple):
    """The mean correlations on either side of each full second. Negative lags wrap round."""

    correlations: Tensor  # (2, ..., pair, second, lag): before, and after
    balance: Tensor  # (..., 1, second, 1): how evenly each second splits the item
    white: Tensor  # (..., channel, time): what was correlated

    @property
    def rate(self) -> int:
        return self.correlations.shape[-1] // 2

    @property
    def echoes(self) -> Tensor:
        """The lags beside the peak, as (2, ..., second, pair, lag)."""
        first, last = (round(seconds * self.rate) for seconds in ECHOES_S)
        lags = self.correlations.transpose(-3, -2)
        return torch.cat([lags[..., first:last], lags[..., -last:-first]], -1)


class Break(NamedTuple):
    """The second (...) after which the pairs' peaks fall most, and what becomes of each there, (..., pair)."""

    split: np.ndarray
    linked: np.ndarray
    lost: np.ndarray
    shift_s: np.ndarray  # of its delay; zero where that is too little for a skip


class Signs(NamedTuple):
    """Of `Sides`, and with their dimensions."""

    heights: np.ndarray  # of the peaks
    delays_s: np.ndarray  # where those lie, from 0 to 2
    remains: np.ndarray  # what is left, after each second, at the peak from before it
    balance: np.ndarray
    alike: np.ndarray  # (..., second, pair, pair): the echoes before with those after

    @property
    def any(self) -> np.ndarray:
        """(...): false where the recorder did not change."""
        _, linked, lost, shift_s = self.broken()
        return (self.turned()[0] > 0) | (linked & (lost | (shift_s != 0))).any(-1)

    def turned(self) -> tuple[np.ndarray, np.ndarray]:
        """By how many pairs the echoes have moved on, if at all, and after which second. Both are (...)."""
        pairs = np.arange(count := self.alike.shape[-1])
        alike = self.alike[..., pairs, (pairs + pairs[:, None]) % count].sum(-1)  # (..., second, turn)
        unturned, rows = alike[..., :1], (*alike.shape[:-2], -1)
        best = ((alike - unturned) * self.balance.squeeze(-3)).reshape(rows).argmax(-1, keepdims=True)
        is_clear = np.take_along_axis((alike - unturned.clip(0)).reshape(rows), best, -1) > SAME_ECHOES
        # Two channels that swap sound like a talker in the mirrored seat, echoes and all.
        return (best % count * is_clear * (count > 2))[..., 0], best[..., 0] // count

    def broken(self) -> Break:
        fall = (self.heights[0] - self.remains).max(-3, keepdims=True) * self.balance
        split = np.where(is_inside := self.balance > 0, fall, -np.inf).argmax(-2, keepdims=True)
        height, new_height, delay_s, new_delay_s = (
            np.take_along_axis(x, split, -2)[..., 0, 0] for x in (*self.heights, *self.delays_s)
        )
        linked, shift_s = (height > LINKED) & is_inside.any((-2, -1)), (new_delay_s - delay_s + 1) % 2 - 1
        lost = new_height <= COLLAPSED * height
        return Break(split[..., 0, 0, 0], linked, lost, shift_s * (abs(shift_s) > SHORTEST_SKIP_S))


@full_precision
def measure_signs(sides: Sides) -> list[Tensor]:
    """The fields of `Signs`, still on the device."""
    sizes, echoes = sides.correlations.abs(), sides.echoes
    heights, peaks = sizes.max(-1, keepdim=True)
    echoes = echoes - echoes.mean(-2, keepdim=True)
    then, now = echoes / nonzero(echoes.norm(dim=(-2, -1), keepdim=True))
    remains = sizes.select(0, 1).gather(-1, peaks.select(0, 0))
    return [heights, peaks / sides.rate, remains, sides.balance, products(then, now.mT)]


def whole_seconds(waveform: Tensor, sample_rate: int, lengths: Tensor | None) -> Tensor | int:
    """How many are examined of each item of (..., channel, time), which has `SHORTEST_S` or more: (..., 1, 1)."""
    most = waveform.shape[-1] // sample_rate
    if lengths is None:
        return most
    return torch.threshold(lengths // sample_rate, SHORTEST_S - 1, 0).clamp(max=most)[..., None, None]


@full_precision
def low_rate_sides(waveform: Tensor, sample_rate: int, seconds: Tensor | int) -> Sides:
    step, most = max(1, sample_rate // LOW_RATE), waveform.shape[-1] // sample_rate
    low = run_sums(waveform.detach().narrow(-1, 0, most * sample_rate // step * step), step)
    return sides_of(low, low.shape[-1] // most, seconds)


def sides_of(waveform: Tensor, rate: int, seconds: Tensor | int) -> Sides:
    """Of each item's `whole_seconds`."""
    white = _whitened(waveform.narrow(-1, 0, waveform.shape[-1] // rate * rate), length := seconds * rate)
    spectra = torch.fft.rfft(white.unfold(-1, rate, rate), 2 * rate)
    sums = torch.fft.irfft(spectra.roll(-1, -3) * spectra.conj()).cumsum(-2)
    first, total = sums.split([sums.shape[-2] - 1, 1], -2)
    done = torch.arange(rate, sums.shape[-2] * rate, rate, dtype=white.dtype, device=white.device)
    left = (length - done.view(1, -1)).relu().unsqueeze(-1)
    done = done.unsqueeze(-1)
    return Sides(torch.stack([first / done, (total - first) / nonzero(left)]), (done * left).sqrt(), white)


def _whitened(waveform: Tensor, length: Tensor | int) -> Tensor:
    """Zero past `length`, over which the loudest channel gets unit power."""
    frames, samples = (WHITENING_SAMPLES, WHITENING_SAMPLES // 2), waveform.shape[-1]
    inside = None if isinstance(length, int) else torch.arange(samples, device=waveform.device) < length
    white = istft(stft(waveform if inside is None else waveform * inside, *frames).sgn(), *frames, samples)
    white = white if inside is None else white * inside
    return white / (nonzero(white.norm(dim=-1, keepdim=True).amax(-2, keepdim=True)) / length**0.5)
