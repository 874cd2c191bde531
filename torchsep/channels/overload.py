"""Finds and restores the samples that a recorder's range was too small for."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchsep.findings import Finding, Kind
from torchsep.functional.stft import istft, stft
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.host import fetched
from torchsep.functional.support.linalg import factorise, identity, nonzero, solve, summed_power, unit_trace
from torchsep.functional.support.precision import full_precision
from torchsep.nn import protocols

AT_RAIL, NEAR_RAIL = 0.999, 0.8
PILE_UP = 0.12  # samples on flat tops for each one near the rail; a tone has 0.08
FEWEST = 6
MOST_WRAPPED = 0.1  # of the samples
NEAR_A_WRAP = 40  # samples near the limit; a natural peak has fewer
LEAP = 1.5  # times the limit; a hiss seldom steps so far
JUMP_REACH, CHANCE = 4, 0.05  # the samples that a jump makes suspect, and the share of them that seem wrapped anyway
WINDOW_S = 0.032
ROUNDS, STEPS = 2, 12
LOADING = 1e-4


def measure_overload(waveform: Tensor) -> list[Tensor]:
    """Counts each channel's samples at its limits, those near the item's, and the leaps over most of the range."""
    lowest, highest = waveform.amin(-1, keepdim=True), waveform.amax(-1, keepdim=True)
    limit = torch.maximum(-lowest, highest).amax(-2, keepdim=True)
    at_rail = waveform.clamp(AT_RAIL * lowest, AT_RAIL * highest).ne_(waveform).sum(-1)
    return [at_rail, waveform.abs().gt_(NEAR_RAIL * limit).sum(-1), waveform.diff().abs_().gt_(LEAP * limit).sum(-1)]


def seems_overloaded(at_rail: np.ndarray, near: np.ndarray, leaps: np.ndarray) -> np.ndarray:
    """(...), from `measure_overload`: false where neither `clipped_samples` nor `unwrap` is worth trying."""
    return (at_rail > FEWEST).any(-1) | seems_wrapped(near, leaps)


def seems_wrapped(near: np.ndarray, leaps: np.ndarray) -> np.ndarray:
    return (near.sum(-1) >= NEAR_A_WRAP) & (leaps.sum(-1) >= FEWEST)


def clipped_samples(waveform: Tensor) -> Tensor:
    """True where (..., channel, time) lies at a limit on which its samples pile up."""
    clipped = torch.zeros_like(waveform, dtype=torch.bool)
    for side in (waveform, -waveform):
        rail = side.amax(-1, keepdim=True)
        at_rail = side >= AT_RAIL * rail
        flat = (at_rail[..., 1:] & at_rail[..., :-1]).count_nonzero(-1)
        near = ((side > NEAR_RAIL * rail) & ~at_rail).count_nonzero(-1)
        clipped |= at_rail & ((flat >= FEWEST) & (near > 0) & (flat > PILE_UP * near)).unsqueeze(-1)
    return clipped


def unwrap(waveform: Tensor, sample_rate: int, lengths: Tensor | None = None) -> Tensor:
    """Undo integer overflow in (item, channel, time): a sample past one limit comes back in at the other.

    A hiss has large steps of its own, so the samples around large steps are judged by what all others say of them.
    """
    limit = nonzero((sizes := waveform.abs()).amax((-2, -1), keepdim=True))
    jumps = waveform.diff().abs_() > limit
    steps = waveform.shape[-2] * ((waveform.shape[-1] if lengths is None else lengths) - 1)
    if not (is_rare := jumps.count_nonzero((-2, -1)) < MOST_WRAPPED * steps).any():
        return waveform
    crossings = (waveform[..., 1:] * waveform[..., :-1] <= 0) & ~jumps
    between = _odd_since(jumps, crossings) & _odd_since(jumps.flip(-1), crossings.flip(-1)).flip(-1)
    near = max_pool1d(pad(jumps, (1, 0)).to(sizes.dtype), 2 * JUMP_REACH + 1, 1, JUMP_REACH) > 0
    suspects = between | pad(jumps, (1, 0)) | pad(jumps, (0, 1)) | near & (sizes > limit / 2)
    undo = -2 * limit * waveform.sign()
    likeliest = limit * _likeliest((waveform + undo * between) / limit, suspects, sample_rate)
    wrapped = suspects & (likeliest * waveform.sign() < sizes - limit)
    is_real = wrapped.count_nonzero((-2, -1)) >= (CHANCE * suspects.count_nonzero((-2, -1))).clamp(min=FEWEST)
    return waveform + undo * (wrapped & (is_rare & is_real)[..., None, None])


def _odd_since(jumps: Tensor, crossings: Tensor) -> Tensor:
    """Whether an odd number of jumps lies between each sample and the last ordinary zero crossing."""
    count = jumps.cumsum(-1)
    return pad((count - (count * crossings).cummax(-1)[0]) % 2 == 1, (1, 0))


def declip(waveform: Tensor, clipped: Tensor, sample_rate: int) -> Tensor:
    """Give the `clipped` samples of (..., channel, time) their likeliest values, which lie beyond the limit."""
    restored = start = waveform / (peak := nonzero(waveform.abs().amax((-2, -1), keepdim=True)))
    for _ in range(ROUNDS):
        restored = _likeliest(restored, clipped, sample_rate)
        restored = torch.where(restored * start.sign() < start.abs(), start, restored)
    return torch.where(clipped, restored * peak, waveform)


@full_precision
def _likeliest(waveform: Tensor, unknown: Tensor, sample_rate: int) -> Tensor:
    """Estimate the `unknown` samples from all the others, by conjugate gradients.

    The model is Gaussian: a spatial covariance for each band, learnt where nothing is unknown, times that band's
    power, which restores more than a power for each point.
    """
    hop, length = max(1, round(WINDOW_S * sample_rate / 2)), waveform.shape[-1]

    def analyse(samples: Tensor) -> Tensor:
        return swap_bands(stft(samples, 2 * hop, hop))

    bands = analyse(waveform)
    intact = analyse(unknown.any(-2, keepdim=True).to(waveform.dtype)).narrow(-3, 0, 1).real == 0
    powers = summed_power(bands).mean(-1, keepdim=True)
    weights = 1 / nonzero(powers + 1e-6 * powers.mean(-3, keepdim=True))
    covariance = unit_trace((bands * (weights * (intact + 0.01))) @ bands.mH)
    precision = solve(factorise(covariance, LOADING), identity(waveform.shape[-2], bands))

    def gradient(samples: Tensor) -> Tensor:
        return istft(swap_bands((precision @ analyse(samples)) * weights), 2 * hop, hop, length) * unknown

    return waveform + _conjugate_gradients(gradient, -gradient(waveform))


def _conjugate_gradients(apply: Callable[[Tensor], Tensor], residual: Tensor) -> Tensor:
    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum((-2, -1), keepdim=True)

    solution, direction, size = torch.zeros_like(residual), residual, dot(residual, residual)
    for _ in range(STEPS):
        applied = apply(direction)
        step = size / nonzero(dot(direction, applied))
        solution, residual = solution + step * direction, residual - step * applied
        size, before = dot(residual, residual), size
        direction = residual + size / nonzero(before) * direction
    return solution


MOST_RESTORED = 0.3  # of a channel's samples; past this, too little is left to restore the rest from
MOST_KEPT_OUT = 0.5  # of the frames


class Overload(NamedTuple):
    """Numbers of samples, (...)."""

    clipped: np.ndarray | int = 0
    wrapped: np.ndarray | int = 0
    total: np.ndarray | int = 0

    @property
    def damaged(self) -> np.ndarray | int:
        return self.clipped + self.wrapped

    def plus(self, other: "Overload") -> "Overload":
        return Overload(*map(np.add, self, other))

    def findings(self) -> list[Finding]:
        counts, kinds = np.stack(np.broadcast_arrays(*self), -1), (Kind.CLIPPED, Kind.WRAPPED)
        return [
            Finding(kinds[kind], tuple(item), (float(counts[(*item, kind)] / counts[(*item, 2)]),))
            for *item, kind in np.argwhere(counts[..., :2]).tolist()
        ]


class Repair(NamedTuple):
    waveform: Tensor  # the very input, if nothing was wrong
    found: Overload
    damage: Tensor | None = None  # (..., time): the share of the channels that were out of range


def repair_overload(waveform: Tensor, sample_rate: int, lengths: Tensor | None = None) -> Repair:
    """For (..., channel, time), with zeros past the `lengths`. Gradients pass as if the repair were a constant."""
    if lengths is None:
        lengths = torch.full(waveform.shape[:-2], waveform.shape[-1], device=waveform.device)
    at_rail, near, leaps, totals = fetched(*measure_overload(waveform.detach()), waveform.shape[-2] * lengths)
    if not seems_overloaded(at_rail, near, leaps).any():
        return Repair(waveform, Overload(total=totals))
    damaged = clipped_samples(repaired := waveform.detach().clone())
    counts = damaged.count_nonzero(-1)
    (clipped,) = fetched(counts.sum(-1))
    if (items := torch.as_tensor(clipped > 0)).any():
        restorable = damaged & (counts < MOST_RESTORED * lengths.unsqueeze(-1)).unsqueeze(-1)
        repaired[items] = declip(repaired[items], restorable[items], sample_rate)
    if (items := torch.as_tensor(seems_wrapped(near, leaps) & (clipped == 0))).any():  # a recorder does just one
        repaired[items] = unwrap(repaired[items], sample_rate, lengths[items])
        damaged |= repaired != waveform
    (changed,) = fetched(damaged.count_nonzero((-2, -1)))
    found = Overload(clipped, changed - clipped, totals)
    if not changed.any():
        return Repair(waveform, found)
    return Repair(waveform + (repaired - waveform).detach(), found, damaged.to(waveform.dtype).mean(-2))


def intact_frames(damage: Tensor, stft: protocols.STFT, ends: Tensor | float = math.inf) -> Tensor:
    """For each whole window of `Repair.damage`. Where most before the `ends` are damaged, the better half passes."""
    amount = damage.unfold(-1, stft.window_length, stft.hop_length).sum(-1)
    is_padding = torch.arange(amount.shape[-1], device=amount.device) * stft.hop_length >= ends
    return amount <= amount.masked_fill(is_padding, torch.nan).nanquantile(1 - MOST_KEPT_OUT, -1, keepdim=True)


def restored_blocks(blocks: Iterable[Tensor], sample_rate: int, findings: list[Finding]) -> Iterator[Tensor]:
    """For audio that is about to be resampled, which would round off the flat tops by which clipping is known.

    After the last block, it adds to `findings`.
    """
    total = Overload()
    for block in blocks:
        repaired, found, _ = repair_overload(block, sample_rate)
        total = total.plus(found)
        yield repaired
    findings += total.findings()
