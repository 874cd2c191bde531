"""Tensors that depend on settings alone are built once for each device, and not at every call."""

from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Protocol, TypeVar

import torch
from torch import Tensor

Table = TypeVar("Table", covariant=True)


class Lookup(Protocol[Table]):
    def __call__(self, *settings: Hashable, like: Tensor) -> Table: ...


def table(build: Callable[..., Table]) -> Lookup[Table]:
    """`build` takes the settings, and then the real type and the device of `like`. Nobody may change its result.

    Results are kept, so the settings must not follow a recording's length.
    """
    stored = lru_cache(64)(torch.inference_mode(False)(build))  # a later call may want gradients

    @wraps(build)
    def lookup(*settings: Hashable, like: Tensor) -> Table:
        is_traced = type(like) is not Tensor  # fake tensors must not outlive their trace
        return (build if is_traced else stored)(*settings, like.dtype.to_real(), like.device)

    return lookup
