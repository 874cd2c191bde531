"""What both predictions share: the data matrix X, and its least-squares system, factored once for each band."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.linalg import factorise, invert, nonzero, trace, unit_trace, weighted_gram
from torchsep.functional.support.tables import table

LOADING = 1e-5
# Any decorrelation gives the same filters, so a rough one will do.
DECORRELATION_STEP, DECORRELATION_LOADING = 4, 1e-4


def past_frames(bands: Tensor, taps: int, delay: int) -> Tensor:
    """The transposed data matrix: (band, channel, frame) to (band, taps * channel, frame), oldest lag first."""
    frames = bands.shape[-1]
    padded = pad(bands, (taps + delay - 1, 0)).narrow(-1, 0, frames + taps - 1)
    return padded.unfold(-1, frames, 1).transpose(1, 2).flatten(1, 2)


def affordable_taps(taps: int, coefficients: int | None, channels: int) -> int:
    """Cost follows taps times channels, and few microphones need the longer filter that this gives them."""
    return taps if coefficients is None else min(taps, max(2, coefficients // channels))


def longest_filter(frames: int, channels: int, taps: int, frames_per_coefficient: float) -> int:
    """A filter is shortened where it would have enough coefficients to predict, and so erase, the talker."""
    return max(1, min(taps, int(frames / (frames_per_coefficient * channels))))


def usable_taps(sounding: Tensor, channels: int, taps: int, frames_per_coefficient: float) -> Tensor:
    """One for each row of `past_frames` that an item's own sounding frames can support.

    It is (..., 1, taps * channel, 1), with the taps of the `longest_filter`.
    """
    taps = longest_filter(sounding.shape[-1], channels, taps, frames_per_coefficient)
    needed = _frames_needed(taps, channels, frames_per_coefficient, like=sounding)
    return (needed <= sounding.sum(-1, keepdim=True)).to(sounding.dtype)


@table
def _frames_needed(
    taps: int, channels: int, per_coefficient: float, dtype: torch.dtype, device: torch.device
) -> Tensor:
    lengths = torch.arange(taps, 0, -1, dtype=dtype, device=device).repeat_interleave(channels)
    return lengths.unsqueeze(-1) * (per_coefficient * channels)


class Design(NamedTuple):
    """What settles the data matrix of a spectrum."""

    first: int
    bands: int
    taps: int
    delay: int


class Factored(NamedTuple):
    """As in `PredictionSystem`, but (..., band or 1, rows, columns)."""

    whitening: Tensor
    used: Tensor


Factors = dict[Design, Factored]  # those of one spectrum, which a second prediction from it can use again


class PredictionSystem(NamedTuple):
    """Signals are (band, row, frame), and filters (band, row, coefficient)."""

    past: Tensor  # (band, coefficient, frame): the data matrix X, transposed
    whitening: Tensor  # W, such that W^H W inverts the loaded X^H X, in which the frames may have weights
    used: Tensor  # (band, coefficient, 1): zero beyond an item's own filter
    weights: Tensor | None = None  # (band, 1, frame): those of the frames

    def fit(self, signals: Tensor) -> Tensor:
        """The filters that predict them best."""
        return self.solve(self.correlate(signals if self.weights is None else signals * self.weights))

    def correlate(self, signals: Tensor) -> Tensor:
        """X^H signals, conjugated, and shaped like filters."""
        return signals.conj() @ self.past.mT

    def solve(self, correlations: Tensor) -> Tensor:
        """The filters (X^H X)^-1 correlations. Products share out a batch of bands, which triangular solves do not."""
        return ((correlations * self.used.mT) @ self.whitening.mT).conj() @ self.whitening

    def predict(self, filters: Tensor) -> Tensor:
        """X filters."""
        return filters @ self.past

    def residual(self, signals: Tensor, filters: Tensor) -> Tensor:
        """signals - X filters, in one operation: a pass over the spectrum costs a hundredth of a separation."""
        return torch.baddbmm(signals, filters, self.past, alpha=-1)


class Decorrelation(NamedTuple):
    """Other channels to predict from: each is (band, channel, channel).

    In low bands the microphones hear nearly the same, and float32 would round their differences away in X^H X.
    """

    mixing: Tensor
    unmixing: Tensor

    @classmethod
    def of(cls, bands: Tensor) -> Self:
        some = bands.detach()[..., ::DECORRELATION_STEP].contiguous()
        mixing = factorise(unit_trace(some.bmm(some.mH)), DECORRELATION_LOADING)
        return cls(mixing, invert(mixing))

    def past_frames(self, bands: Tensor, taps: int, delay: int) -> Tensor:
        return past_frames(self.unmixing.bmm(bands), taps, delay)

    def for_microphones(self, rows: Tensor) -> Tensor:
        """Filters or a whitening (band, row, coefficient), to apply to the microphones' own past."""
        return (rows.reshape(len(rows), -1, self.unmixing.shape[-1]) @ self.unmixing).view(rows.shape)

    def load(self, gram: Tensor, used: Tensor) -> None:
        """`LOADING` is a share of the mean diagonal that the microphones would give, and is added as if to theirs."""
        (mixing, unmixing), by_tap = self, (-1, self.mixing.shape[-1])
        blocks = gram.unflatten(1, by_tap).unflatten(3, by_tap).diagonal(dim1=1, dim2=3)  # (band, row, column, tap)
        mean = trace(mixing @ blocks.sum(-1) @ mixing.mH) / nonzero(used.sum(1, keepdim=True))
        blocks += (LOADING * mean.clamp(min=1) * (unmixing @ unmixing.mH)).unsqueeze(-1)


class Microphones:
    """In place of a `Decorrelation`, for high bands, in which the channels differ enough as they are."""

    past_frames = staticmethod(past_frames)

    def for_microphones(self, rows: Tensor) -> Tensor:
        return rows

    def load(self, gram: Tensor, used: Tensor) -> None:
        mean = trace(gram) / nonzero(used.sum(1, keepdim=True))
        gram.diagonal(dim1=1, dim2=2).add_(LOADING * mean.clamp(min=1).squeeze(-1))


def weighted_system(
    past: Tensor, channels: Decorrelation | Microphones, weights: Tensor, used: Tensor
) -> PredictionSystem:
    """For the `past` of those `channels`, with `weights` (band, 1, frame) on the frames."""
    gram = weighted_gram(past, weights).squeeze(1) * (used * used.mT)
    channels.load(gram, used)
    return PredictionSystem(past, invert(factorise(gram, 0.0)), used, weights)


def toeplitz_system(bands: Tensor, sounding: Tensor, used: Tensor, taps: int, delay: int) -> PredictionSystem:
    """The paper's I + X^H X for `bands` at unit RMS."""
    size = taps * bands.shape[1]
    lags = past_frames(bands, taps + delay, 0)
    correlations = lags.bmm(bands.mH)
    gram = _gram(correlations, bands, sounding, taps, delay) * (used * used.mT)
    factor = factorise(gram, (2e-6 * trace(gram)).clamp(min=1))  # I, unless rounding would drown it
    return PredictionSystem(lags.narrow(1, 0, size), invert(factor), used)


def _gram(correlations: Tensor, bands: Tensor, sounding: Tensor, taps: int, delay: int) -> Tensor:
    """X^H X from its first block row: block Toeplitz, less the rows that lie past an item's last frame."""
    count, channels, frames = bands.shape
    blocks = correlations.unflatten(1, (-1, channels)).narrow(1, delay, taps)  # lags taps - 1 down to 0
    strip = torch.cat([blocks.mH, blocks.narrow(1, 0, taps - 1).flip(1)], 1).transpose(1, 2).flatten(2)
    toeplitz = torch.cat([strip.narrow(2, (taps - 1 - row) * channels, taps * channels) for row in range(taps)], 1)

    reach = taps + delay - 1
    end = (sounding * torch.arange(1, frames + 1, device=bands.device)).amax(-1, keepdim=True).long()
    last = end + torch.arange(-reach, 0, device=bands.device)
    tail = bands.gather(-1, last.clamp(min=0).expand(count, channels, reach)) * (last >= 0)
    beyond = past_frames(pad(tail, (0, reach)), taps, delay).narrow(-1, reach, reach)
    return toeplitz - beyond @ beyond.mH
