"""Passes values between the host and the device. Each read waits for all work before it, so they come together."""

from collections.abc import Sequence
from itertools import chain, islice

import numpy as np
import torch
from torch import Tensor


def fetched(*values: Tensor) -> list[np.ndarray]:
    """In one read, and so all of one type."""
    joined = torch.cat([x.detach().flatten() for x in values]).cpu().numpy()
    parts = np.split(joined, np.cumsum([x.numel() for x in values[:-1]]))
    return [part.reshape(x.shape) for part, x in zip(parts, values, strict=True)]


def fetched_groups(*groups: Sequence[Tensor]) -> list[list[np.ndarray]]:
    values = iter(fetched(*chain(*groups)))
    return [list(islice(values, len(group))) for group in groups]


def sent(values: np.ndarray, like: Tensor) -> Tensor:
    """On the device of `like`, in their own type."""
    return torch.as_tensor(values, device=like.device)
