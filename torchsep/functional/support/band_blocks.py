"""Runs a per-band computation on as many bands and items at once as the device likes."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchsep.functional.support.precision import full_precision

CPU_BLOCK_BYTES = 12 * 2**20  # stays in the last-level cache
_most_bytes = ContextVar("most_bytes", default=4 * 2**30)  # of a block on any other device


def block_bytes(device: torch.device) -> int:
    """The working memory that one block may take."""
    if device.type == "cpu":
        return CPU_BLOCK_BYTES
    if device.type == "cuda" and torch.cuda.is_available():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return min(_most_bytes.get(), (torch.cuda.mem_get_info(device)[0] + cached) // 4)
    return _most_bytes.get()


@contextmanager
def blocks_within(most_bytes: int) -> Iterator[None]:
    """For a caller who has a budget, or shares the device."""
    token = _most_bytes.set(most_bytes)
    try:
        yield
    finally:
        _most_bytes.reset(token)


class Section(NamedTuple):
    """A run of bands, the function for them, and its working memory in elements of the first tensor."""

    bands: int
    function: Callable[..., Sequence[Tensor]]
    values_per_band: int


def map_bands(
    function: Callable[..., Sequence[Tensor]], bands: Sequence[Tensor], *, values_per_band: int
) -> list[Tensor]:
    """`map_sections` with one function for all bands."""
    return map_sections([Section(bands[0].shape[-3], function, values_per_band)], bands)


def map_sections(sections: Sequence[Section], bands: Sequence[Tensor]) -> list[Tensor]:
    """Apply each section's function to blocks of (band, rows, columns), and join the results.

    Each of `bands` is (..., freq, rows, columns), and the leading dimensions broadcast.
    """
    *items, count = torch.broadcast_tensors(*(tensor[..., :1, :1] for tensor in bands))[0].shape[:-2]
    rows = [tensor.expand(*items, count, -1, -1).movedim(-3, 0).flatten(0, -3) for tensor in bands]
    needs_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in rows)
    parts = zip(
        *(tensor.split([section.bands * math.prod(items) for section in sections]) for tensor in rows), strict=True
    )

    def results() -> Iterator[Sequence[Tensor]]:
        for (length, function, values_per_band), part in zip(sections, parts, strict=True):
            size = block_bytes(rows[0].device) // max(1, values_per_band * rows[0].element_size())
            size = max(2, size - size % 2)  # threads share a block band by band
            for block in zip(*(tensor.split(size) for tensor in part), strict=True) if length else ():
                if needs_gradient:
                    # Backward recomputes a block at a time, so the iterations' intermediates are never all alive.
                    yield checkpoint(full_precision(function), *block, use_reentrant=False, preserve_rng_state=False)
                else:
                    yield function(*block)

    return [whole.unflatten(0, (count, *items)).movedim(0, len(items)) for whole in join(results(), 0, len(rows[0]))]


def join(results: Iterable[Sequence[Tensor]], dim: int, total: int) -> list[Tensor]:
    """Concatenate as the blocks arrive. Each block's memory then serves the next, and fresh memory is slow."""
    results = iter(results)
    first = next(results)
    if any(part.requires_grad for part in first):
        return [torch.cat(parts, dim) for parts in zip(first, *results, strict=True)]
    wholes = [part.new_empty(*part.shape[:dim], total, *part.shape[dim:][1:]) for part in first]
    start = 0
    for parts in chain([first], results):
        for whole, part in zip(wholes, parts, strict=True):
            whole.narrow(dim, start, part.shape[dim]).copy_(part)
        start += parts[0].shape[dim]
    return wholes


def swap_bands(spectrum: Tensor) -> Tensor:
    """(..., channel, freq, frame) to (..., freq, channel, frame), and back, as a view."""
    return spectrum.transpose(-3, -2)
