"""Runs a per-band computation on as many bands and items at once as the device likes."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import chain

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchsep.functional.support.precision import full_precision, once_a_call

CPU_BLOCK_BYTES = 16 * 2**20  # stays in the last-level cache
_most_bytes = ContextVar("most_bytes", default=4 * 2**30)  # of a block on any other device

# glibc keeps up to twice the largest block yet freed, if that is under 32 MiB, and returns the rest to the system.
# Fetching pages anew takes a tenth of a call, so free such a block once. It is never touched, and so costs nothing.
np.empty(2**25 - 2**16, np.uint8)


def block_bytes(device: torch.device) -> int:
    """The working memory that one block may take."""
    if device.type == "cpu":
        return CPU_BLOCK_BYTES
    if device.type == "cuda" and torch.cuda.is_available():
        return min(_most_bytes.get(), once_a_call(free_bytes, device) // 4)
    return _most_bytes.get()


def free_bytes(card: torch.device) -> int:
    """What this process can still have of a GPU: what the driver has left, and what torch holds in reserve."""
    return torch.cuda.mem_get_info(card)[0] + torch.cuda.memory_reserved(card) - torch.cuda.memory_allocated(card)


@contextmanager
def blocks_within(most_bytes: int) -> Iterator[None]:
    """For a caller who has a budget, or shares the device."""
    token = _most_bytes.set(most_bytes)
    try:
        yield
    finally:
        _most_bytes.reset(token)


def map_bands(
    function: Callable[..., Sequence[Tensor]], bands: Sequence[Tensor], *, values_per_band: int
) -> list[Tensor]:
    """Apply `function` to blocks (band, rows, columns) of `bands`, and join each of its results.

    `bands` are each (..., freq, rows, columns), and their leading dimensions broadcast. `values_per_band` is the
    function's working memory, in elements of the first.
    """
    *items, count = shape = leading_shape(*bands)
    rows = [tensor.expand(*shape, -1, -1).movedim(-3, 0).flatten(0, -3) for tensor in bands]
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in rows):
        # Backward recomputes a block at a time, so the iterations' intermediates are never all alive.
        function = partial(checkpoint, full_precision(function), use_reentrant=False, preserve_rng_state=False)
    size = block_bytes(rows[0].device) // max(1, values_per_band * rows[0].element_size())
    size = max(2, size - size % 2)  # threads share a block band by band
    results = map(function, *(tensor.split(size) for tensor in rows))
    return [whole.unflatten(0, (count, *items)).movedim(0, len(items)) for whole in join(results, 0, len(rows[0]))]


def join_bands(runs: Sequence[Tensor]) -> Tensor:
    """Runs of (..., band, rows, columns) as one, with the bands outermost in memory, as `map_bands` likes them."""
    return runs[0] if len(runs) == 1 else torch.cat([run.movedim(-3, 0) for run in runs]).movedim(0, -3)


def join(results: Iterable[Sequence[Tensor]], dim: int, total: int) -> list[Tensor]:
    """Concatenate as the blocks arrive. Each block's memory then serves the next, and fresh memory is slow."""
    results = iter(results)
    first = next(results)
    if any(part.requires_grad for part in first):
        return [torch.cat(parts, dim) for parts in zip(first, *results, strict=True)]
    if first[0].shape[dim] == total:
        return [part.contiguous() for part in first]
    wholes = [part.new_empty(*part.shape[:dim], total, *part.shape[dim:][1:]) for part in first]
    start = 0
    for parts in chain([first], results):
        for whole, part in zip(wholes, parts, strict=True):
            whole.narrow(dim, start, part.shape[dim]).copy_(part)
        start += parts[0].shape[dim]
    return wholes


def leading_shape(*matrices: Tensor) -> torch.Size:
    """What all dimensions but the last two broadcast to. `torch.broadcast_shapes` would import SymPy, which is slow."""
    return torch.broadcast_tensors(*(x[..., :1, :1] for x in matrices))[0].shape[:-2]


def swap_bands(spectrum: Tensor) -> Tensor:
    """(..., channel, freq, frame) to (..., freq, channel, frame), and back, as a view."""
    return spectrum.transpose(-3, -2)


def across_bands(matrix: Tensor, values: Tensor) -> Tensor:
    """Mix the bands of (..., band, rows, columns) by `matrix` (new band, band)."""
    items, rest = values.shape[:-3], values.shape[-2:]
    columns = values.reshape(math.prod(items), values.shape[-3], math.prod(rest))
    return torch.bmm(matrix.expand(len(columns), -1, -1), columns).view(*items, len(matrix), *rest)
