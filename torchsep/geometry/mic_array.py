"""Where the microphones are."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsep.errors import InputError
from torchsep.geometry.array_files import read_array_file
from torchsep.geometry.devices import DEVICES, ring
from torchsep.limits import MAX_CHANNELS, MAX_WIDTH_M

SAME_PLACE_M = 1e-4


class MicArray:
    """Microphone positions in metres, centred on their mean.

    Args:
        positions: (microphone, 2 or 3), about any origin. (2 or 3, microphone) is taken too, from four
            microphones up.
        channels: the file channel of each microphone, counted from 0, where the audio holds others too.
        allow_wide: accept an array over 2 m across, which is otherwise taken for a mistake in units.

    >>> MicArray([[10.0, 2.0], [10.5, 2.0]]).positions.tolist()
    [[-0.25, 0.0, 0.0], [0.25, 0.0, 0.0]]
    """

    def __init__(self, positions: Any, channels: Sequence[int] | None = None, *, allow_wide: bool = False) -> None:
        points = _as_points(positions)
        distances = np.linalg.norm(points[:, None] - points, axis=-1)
        for first, second in np.argwhere(np.triu(distances < SAME_PLACE_M, 1)):
            raise InputError(f"microphones {first} and {second} (counted from 0) are at the same place")
        if distances.max() > MAX_WIDTH_M and not allow_wide:
            raise InputError(
                f"the array is {distances.max():.4g} m across: are the positions in centimetres or millimetres? "
                "Give them in metres, or allow a wide array (--allow-wide, allow_wide=True)"
            )
        self.positions: Tensor = torch.from_numpy(points - points.mean(0))
        self.channels: tuple[int, ...] | None = None if channels is None else _as_channels(channels, len(points))

    @classmethod
    def circular(cls, count: int, radius: float, *, allow_wide: bool = False) -> Self:
        """A ring in the xy plane, counter-clockwise from +x."""
        _check_shape(count, radius)
        return cls(ring(count, radius), allow_wide=allow_wide)

    @classmethod
    def linear(cls, count: int, spacing: float, *, allow_wide: bool = False) -> Self:
        """A line along +x."""
        _check_shape(count, spacing)
        return cls([(index * spacing, 0.0) for index in range(count)], allow_wide=allow_wide)

    @classmethod
    def load(cls, source: str | os.PathLike[str], *, allow_wide: bool = False) -> Self:
        """From an array file, a device's name, "circular:COUNT:RADIUS" or "linear:COUNT:SPACING"."""
        name = os.fspath(source)
        shape, _, sizes = name.partition(":")
        if shape in ("circular", "linear") and sizes:
            try:
                count, size = sizes.split(":")
                numbers = int(count), float(size)
            except ValueError:
                raise InputError(f"cannot read {name!r}: write {shape}:COUNT:METRES, such as {shape}:8:0.05") from None
            return (cls.circular if shape == "circular" else cls.linear)(*numbers, allow_wide=allow_wide)
        if isinstance(source, str) and name.lower() in DEVICES:
            return cls(DEVICES[name.lower()].positions, DEVICES[name.lower()].channels)
        try:
            return cls(*read_array_file(Path(name)), allow_wide=allow_wide)
        except InputError as error:
            raise InputError(f"array {name}: {error}") from None

    def __len__(self) -> int:
        return len(self.positions)

    def __repr__(self) -> str:
        return f"MicArray({self.positions.round(decimals=6).tolist()}, channels={self.channels})"


def _check_shape(count: int, size: float) -> None:
    _check_count(count)
    if not size > 0:
        raise InputError(f"an array's radius or spacing must be above 0 m, not {size}")


def _check_count(count: int) -> None:
    if not 2 <= count <= MAX_CHANNELS:
        raise InputError(f"an array has 2 to {MAX_CHANNELS} microphones, not {count}")


def _as_points(positions: Any) -> np.ndarray:
    try:
        points = np.array(positions.tolist() if isinstance(positions, Tensor) else positions, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError("positions must be rows of two or three numbers, one row for each microphone") from None
    if points.ndim == 2 and points.shape[0] in (2, 3) and points.shape[1] > 3:
        points = points.T
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"positions must have the shape (microphone, 2 or 3), not {points.shape}")
    _check_count(len(points))
    for microphone, _ in np.argwhere(~(np.abs(points) < 1e9)):
        raise InputError(f"microphone {microphone} has no usable position: {points[microphone].tolist()}")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _as_channels(channels: Any, count: int) -> tuple[int, ...]:
    listed = np.array(channels, dtype=object).tolist()
    valid = isinstance(listed, list) and all(type(n) in (int, float) and n >= 0 and n % 1 == 0 for n in listed)
    if not valid or len(listed) != count or len(set(listed)) != count:
        raise InputError(f"channels must be {count} different whole numbers from 0 up, not {str(listed)[:80]}")
    return tuple(map(int, listed))
