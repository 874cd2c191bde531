"""Fills the stretches in which some channels hold nothing, as when one device started late or stopped early."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.host import fetched, sent
from torchsep.functional.support.linalg import factorise, solve, unit_columns, unit_trace
from torchsep.functional.support.precision import full_precision

EDGE_FRAMES = 3  # those whose windows reach into a gap
MOST_KINDS = 16
LOADING = 1e-4


@full_precision
def fill_gaps(spectrum: Tensor, wanted: np.ndarray | bool = True) -> tuple[Tensor, Tensor | None]:
    """Estimate the missing frames of (..., channel, freq, frame) from the other channels, band by band.

    Left empty, they would upset every beam. If any of the `wanted` (...) items had some, it also returns which frames
    (..., frame) were whole.
    """
    heard = spectrum.detach().select(-2, spectrum.shape[-2] // 8) != 0
    sounding = heard.any(-2, keepdim=True)
    silent = ~heard & sounding & heard.any(-1, keepdim=True)
    edged = max_pool1d(silent.float(), 2 * EDGE_FRAMES + 1, 1, EDGE_FRAMES).bool() & sounding
    missing, is_sounding = fetched(edged, sounding)
    damaged = missing.any(-2, keepdims=True)
    is_fillable = wanted & (2 * damaged.sum((-2, -1)) <= is_sounding.sum((-2, -1)))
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
