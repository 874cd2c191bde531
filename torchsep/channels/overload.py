"""Finds and restores the samples that a recorder's range was too small for."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchsep.functional.stft import istft, stft
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.linalg import factorise, identity, nonzero, solve, summed_power, unit_trace
from torchsep.functional.support.precision import full_precision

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
