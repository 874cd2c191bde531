"""Takes a batch in as large groups as the device likes. A CPU slows down on tensors that outgrow its cache."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.band_blocks import block_bytes
from torchsep.pipeline.notices import standing_for

BYTES_PER_SAMPLE = 16  # of a block; on a CPU, larger groups keep fetching fresh memory
Result = TypeVar("Result")


def group_size(waveform: Tensor) -> int:
    return max(1, block_bytes(waveform.device) // (BYTES_PER_SAMPLE * waveform.shape[-2] * waveform.shape[-1]))


def in_groups(
    function: Callable[[Tensor, Tensor | None], Result], waveform: Tensor, lengths: Tensor | None
) -> list[Result]:
    """Call `function` on groups (item, channel, time). Its warnings name the items of the whole batch."""
    items, results = list(np.ndindex(*waveform.shape[:-2])), []
    count = -(-len(items) // group_size(waveform))
    for first, end in pairwise(len(items) * group // count for group in range(count + 1)):
        with standing_for(items[first:end]):
            own_lengths = None if lengths is None else lengths.flatten()[first:end]
            results.append(function(waveform.flatten(0, -3)[first:end], own_lengths))
    return results


def joined(parts: Sequence[Tensor], items: torch.Size, empty: float = 0) -> Tensor:
    """The groups' (item, slot, ...) as one tensor. Those with fewer slots get `empty` ones."""
    if parts[0].ndim > 1:
        slots = max(part.shape[1] for part in parts)
        parts = [pad(x, (0, 0) * (x.ndim - 2) + (0, slots - x.shape[1]), value=empty) for x in parts]
    return torch.cat(list(parts)).unflatten(0, items)
