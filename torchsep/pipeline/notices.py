"""Warnings about one item of a batch."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from torch import Tensor

from torchsep.errors import InputWarning

Flags = Tensor | np.ndarray | bool
_group: ContextVar[Sequence[tuple[int, ...]]] = ContextVar("group", default=())


@contextmanager
def standing_for(items: Sequence[Sequence[int]]) -> Iterator[None]:
    """While a group of a batch is processed, messages name its `items` as the caller knows them."""
    token = _group.set([callers_item(item) for item in items])  # a group is split again if memory has shrunk
    try:
        yield
    finally:
        _group.reset(token)


def callers_item(item: Sequence[int]) -> tuple[int, ...]:
    return _group.get()[item[0]] if item and _group.get() else tuple(item)


class ItemWarning(InputWarning):
    """Knows its item and its microphones, so that a corpus run can file it and use the file's channel numbers.

    `template` has a `{}` for each of `microphones`.
    """

    def __init__(
        self,
        template: str,
        item: Sequence[int] = (),
        microphones: Sequence[int] = (),
        names: Sequence[int] | None = None,
    ) -> None:
        item = callers_item(item)
        self.template, self.item, self.microphones = template, item, tuple(microphones)
        super().__init__((f"item {', '.join(map(str, item))}: " if item else "") + self.text(names))

    def text(self, names: Sequence[int] | None) -> str:
        """The message, with each microphone called by its entry in `names`."""
        return self.template.format(*(self.microphones if names is None else [names[m] for m in self.microphones]))


def warn_of_items(found: Flags, text: str) -> None:
    """One warning for each true entry of `found` (...)."""
    for item in _places(found):
        warnings.warn(ItemWarning(text, item), stacklevel=2)


def warn_of_channels(found: Flags, template: str, names: Sequence[int] | None) -> None:
    """One warning for each true entry of `found` (..., channel)."""
    for *item, microphone in _places(found):
        warnings.warn(ItemWarning(template, item, [microphone], names), stacklevel=2)


def _places(found: Flags) -> list[list[int]]:
    return np.argwhere(found.tolist() if isinstance(found, Tensor) else found).tolist()


def warn_of_geometry(misfits: Flags) -> None:
    text = "the audio fits the array's geometry badly: check the device, the units and the order of the channels"
    warn_of_items(misfits, text)


def warn_of_empty_directions(empty: Tensor, azimuth_deg: Tensor) -> None:
    """Both are (..., source)."""
    for *item, source in _places(empty):
        text = f"nobody was heard at azimuth {float(azimuth_deg[(*item, source)]):g}, so that track is silent"
        warnings.warn(ItemWarning(text, item), stacklevel=2)
