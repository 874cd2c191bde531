"""What the blocks share: printable settings and checks of shapes."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, TypeGuard, TypeVar

import torch
from torch import Tensor

from torchsep.errors import InputError


class Block(torch.nn.Module):
    """A module whose settings are attributes, and the keyword arguments of the function beneath it."""

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self._setting_names = tuple(settings)
        for name, value in settings.items():
            setattr(self, name, value)

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._setting_names}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._settings().items())


Stock = TypeVar("Stock", bound=Block)


def is_stock(block: object, kind: type[Stock]) -> TypeGuard[Stock]:
    """Whether a call of `block` would run the code of `kind` and no other.

    Its steps may then be taken one by one, so that their results serve a later stage or window.
    """
    if not isinstance(block, kind):
        return False
    return type(block).forward is kind.forward and not (block._forward_hooks or block._forward_pre_hooks)


def check_returned(name: str, result: Any, shape: Sequence[int], count: int = 1) -> Any:
    """What the block `name` returned, if that is so many tensors, and the first has that `shape`."""
    parts = result if isinstance(result, tuple | list) else [result]
    shapes = [tuple(part.shape) if isinstance(part, Tensor) else type(part).__name__ for part in parts]
    if len(shapes) != count or shapes[0] != tuple(shape):
        wanted = "a tensor" if count == 1 else f"{count} tensors, the first"
        raise InputError(
            f"the block {name!r} must return {wanted} of the shape {tuple(shape)}, "
            f"not {' and '.join(map(str, shapes))}; see torchsep.nn.protocols"
        )
    return result


def check_positive(**settings: float | None) -> None:
    for name, value in settings.items():
        if value is not None and not value > 0:
            raise InputError(f"{name} must be above 0, not {value}")


def check_spectrum(spectrum: Tensor, channels: int | None = None) -> None:
    if spectrum.ndim < 3 or not spectrum.is_complex():
        raise InputError(
            f"expected a complex spectrum (..., channel, freq, frame), not {spectrum.dtype} {tuple(spectrum.shape)}"
        )
    if channels is not None and spectrum.shape[-3] != channels:
        raise InputError(f"the spectrum has {spectrum.shape[-3]} channels, but the array has {channels} microphones")


def check_points(name: str, values: Tensor, spectrum: Tensor) -> Tensor:
    """Return `values`, one for each time-frequency point of `spectrum`, in the spectrum's precision."""
    if values.ndim < 3 or values.shape[-2:] != spectrum.shape[-2:] or values.is_complex():
        bands, frames = spectrum.shape[-2:]
        raise InputError(
            f"{name} must be real and end in {bands} bands by {frames} frames, not {values.dtype} {tuple(values.shape)}"
        )
    return values.to(spectrum.dtype.to_real())


def check_num_sources(num_sources: int, microphones: int) -> None:
    if not isinstance(num_sources, Integral) or not 1 <= num_sources < microphones:
        raise InputError(
            f"the number of sources must be 1 to {microphones - 1} with {microphones} microphones, not {num_sources}"
        )
