"""Batches: of recordings that differ in length, and in as large groups as the device likes."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.errors import InputError
from torchsep.functional.support.band_blocks import block_bytes

BYTES_PER_SAMPLE = 16  # of a block; on a CPU, larger groups keep fetching fresh memory


def collate(recordings: Sequence[Any]) -> tuple[Tensor, Tensor]:
    """Pad (channel, time) recordings into (batch, channel, time), and give their lengths.

    Fit to be a DataLoader's `collate_fn`.

    >>> batch, lengths = collate([torch.ones(2, 5), torch.ones(2, 3)])
    >>> batch.shape, lengths
    (torch.Size([2, 2, 5]), tensor([5, 3]))
    """
    if wrong := [
        type(item).__name__
        for item in recordings
        if not isinstance(item, Tensor | np.ndarray) and not _is_numbers(item)
    ]:
        raise InputError(
            f"collate takes waveforms, but an item is a {wrong[0]}; pick the waveform out of each, "
            "as in collate([item[0] for item in batch])"
        )
    tensors = [torch.as_tensor(recording) for recording in recordings]
    shapes = {tuple(tensor.shape[:-1]) for tensor in tensors}
    if len(shapes) != 1:
        raise InputError(f"recordings must be (channel, time) with equal channels, but they begin {sorted(shapes)}")
    lengths = [tensor.shape[-1] for tensor in tensors]
    return torch.stack([pad(tensor, (0, max(lengths) - tensor.shape[-1])) for tensor in tensors]), torch.tensor(lengths)


def _is_numbers(item: Any) -> bool:
    """Whether it is nested lists that make one array."""
    try:
        return torch.as_tensor(item).ndim > 0
    except (TypeError, ValueError, RuntimeError):
        return False


def group_size(samples: float, device: torch.device) -> int:
    """How many items to take at once, of so many `samples` in all their channels. A CPU slows down beyond its cache."""
    return max(1, int(block_bytes(device) / (BYTES_PER_SAMPLE * samples)))


def groups(waveform: Tensor) -> Iterator[slice]:
    """Even runs of its items, taken in a row."""
    items = waveform.shape[:-2].numel()
    count = -(-items // group_size(waveform.shape[-2:].numel(), waveform.device))
    return (slice(first, end) for first, end in pairwise(items * group // count for group in range(count + 1)))


def some_items(tensors: Iterable[Tensor | None], part: slice, items: torch.Size) -> list[Tensor | None]:
    """Of each of `tensors`, which begin with the dimensions `items`: that `part` of those, taken in a row."""
    return [None if x is None else x.reshape(items.numel(), *x.shape[len(items) :])[part] for x in tensors]


def joined(parts: Sequence[Tensor], items: torch.Size, empty: float = 0) -> Tensor:
    """The groups' (item, slot, ...) as one tensor. Those with fewer slots get `empty` ones."""
    if parts[0].ndim > 1:
        slots = max(part.shape[1] for part in parts)
        parts = [pad(x, (0, 0) * (x.ndim - 2) + (0, slots - x.shape[1]), value=empty) for x in parts]
    return torch.cat(list(parts)).view(items + parts[0].shape[1:])
