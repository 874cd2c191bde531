"""Fills the stretches in which some channels hold nothing, as when one device started late or stopped early."""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.host import fetched, sent
from torchsep.functional.support.linalg import factorise, solve, unit_columns, unit_trace
from torchsep.functional.support.precision import full_precision

EDGE_FRAMES = 3  # those whose windows reach into a gap
MOST_KINDS = 16
LOADING = 1e-4


def run_peaks(waveform: Tensor, size: int) -> Tensor:
    """(..., channel, run): the largest magnitude in each `size` samples of (..., channel, time)."""
    return pad(waveform, (0, -waveform.shape[-1] % size)).unflatten(-1, (-1, size)).abs().amax(-1)


def in_gap(heard: np.ndarray) -> np.ndarray:
    """Of (..., channel, moment): true where a channel is not `heard` but another is, unless it never is."""
    return ~heard & heard.any(-2, keepdims=True) & heard.any(-1, keepdims=True)


@full_precision
def fill_gaps(spectrum: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor | None]:
    """Estimate the missing frames of (..., channel, freq, frame) from the other channels, band by band.

    Left empty, they would upset every beam. If any of the `wanted` (...) items had some, it also returns which frames
    (..., frame) were whole.
    """
    heard, is_wanted = fetched(spectrum.detach().select(-2, spectrum.shape[-2] // 8) != 0, wanted[..., None, None])
    is_sounding = heard.any(-2, keepdims=True)
    silent = np.pad(in_gap(heard) & is_wanted, [(0, 0)] * (heard.ndim - 1) + [(EDGE_FRAMES, EDGE_FRAMES)])
    missing = np.any(sliding_window_view(silent, 2 * EDGE_FRAMES + 1, -1), -1) & is_sounding
    damaged = missing.any(-2, keepdims=True)
    # Estimated frames are not searched, so most must be whole. But where one channel is left, none could be anyway.
    is_lone = (heard | ~is_sounding).all(-1).any(-1)[..., None, None] & (heard.sum(-2, keepdims=True) < 2)
    is_fillable = 2 * (damaged & ~is_lone).sum((-2, -1)) <= is_sounding.sum((-2, -1))
    kinds = _kinds(missing & is_fillable[..., None, None])
    if not kinds:
        return spectrum, None

    damaged = np.any([frames for _, frames in kinds], 0)
    bands, whole = swap_bands(spectrum), sent(~damaged, spectrum)
    units = unit_columns(bands, whole.unsqueeze(-2))
    covariance = unit_trace(units @ units.mH)
    columns = np.flatnonzero(damaged.reshape(-1, damaged.shape[-1]).any(0))
    filled = bands.index_select(-1, places := sent(columns, bands))
    for gone, frames in kinds:
        left = sent(~gone, bands).unsqueeze(-3)
        filters = solve(factorise(covariance * (left & left.mT), LOADING), covariance * left).mH
        filled = torch.where(sent(gone & frames[..., columns], bands).unsqueeze(-3), filters @ filled, filled)
    return swap_bands(bands.index_copy(-1, places, filled)), whole.squeeze(-2)


def _kinds(missing: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Which channels (..., channel, 1) are missing together, and when (..., 1, frame). None where too many differ."""
    kinds, left = list[tuple[np.ndarray, np.ndarray]](), missing.any(-2, keepdims=True)
    while left.any() and len(kinds) < MOST_KINDS:
        gone = np.take_along_axis(missing, left.argmax(-1, keepdims=True), -1)
        kinds.append((gone, frames := left & (missing == gone).all(-2, keepdims=True)))
        left = left & ~frames
    return _kinds(missing & ~left.any(-1, keepdims=True)) if left.any() else kinds
