"""Runs a per-band computation on as many bands and items at once as the device likes."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchsep.functional.precision import full_precision

CPU_BLOCK_BYTES = 12 * 2**20  # stays in the last-level cache
UNKNOWN_DEVICE_BYTES = 4 * 2**30


def block_bytes(device: torch.device) -> int:
    """The working memory that one block may take."""
    if device.type == "cpu":
        return CPU_BLOCK_BYTES
    if device.type == "cuda" and torch.cuda.is_available():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return (torch.cuda.mem_get_info(device)[0] + cached) // 4
    return UNKNOWN_DEVICE_BYTES


def map_bands(
    function: Callable[..., Sequence[Tensor]], bands: Sequence[Tensor], *, values_per_band: int
) -> list[Tensor]:
    """Apply `function` to blocks of (band, rows, columns) and join its results.

    Each of `bands` is (..., freq, rows, columns), and the leading dimensions broadcast.
    `values_per_band` estimates the working memory, in elements of the first tensor.
    """
    leading = torch.broadcast_tensors(*(tensor[..., :1, :1] for tensor in bands))[0].shape[:-2]
    rows = [tensor.expand(*leading, -1, -1).reshape(leading.numel(), *tensor.shape[-2:]) for tensor in bands]
    size = block_bytes(rows[0].device) // max(1, values_per_band * rows[0].element_size())
    size = max(2, size - size % 2)  # threads share a block band by band
    blocks = zip(*(tensor.split(size) for tensor in rows), strict=True)
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in rows):
        # Backward recomputes a block at a time, so the iterations' intermediates are never all alive.
        exact = full_precision(function)
        results = (checkpoint(exact, *block, use_reentrant=False, preserve_rng_state=False) for block in blocks)
    else:
        results = (function(*block) for block in blocks)
    return [whole.unflatten(0, leading) for whole in join(results, 0, leading.numel())]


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
