"""Warnings about one item of a batch."""

import warnings
from collections.abc import Sequence

from torch import Tensor

from torchsep.errors import InputWarning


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
        self.template, self.item, self.microphones = template, tuple(item), tuple(microphones)
        super().__init__((f"item {', '.join(map(str, item))}: " if item else "") + self.text(names))

    def text(self, names: Sequence[int] | None) -> str:
        """The message, with each microphone called by its entry in `names`."""
        return self.template.format(*(self.microphones if names is None else [names[m] for m in self.microphones]))


def warn_of_items(found: Tensor, text: str) -> None:
    """One warning for each true entry of `found` (...)."""
    for item in found.nonzero().tolist():
        warnings.warn(ItemWarning(text, item), stacklevel=2)


def warn_of_channels(found: Tensor, template: str, names: Sequence[int] | None) -> None:
    """One warning for each true entry of `found` (..., channel)."""
    for *item, microphone in found.nonzero().tolist():
        warnings.warn(ItemWarning(template, item, [microphone], names), stacklevel=2)


def warn_of_geometry(misfits: Tensor) -> None:
    text = "the audio fits the array's geometry badly: check the device, the units and the order of the channels"
    warn_of_items(misfits, text)


def warn_of_empty_directions(empty: Tensor, azimuth_deg: Tensor) -> None:
    """Both are (..., source)."""
    for *item, source in empty.nonzero().tolist():
        text = f"nobody was heard at azimuth {float(azimuth_deg[(*item, source)]):g}, so that track is silent"
        warnings.warn(ItemWarning(text, item), stacklevel=2)
