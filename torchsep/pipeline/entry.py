"""The door that a waveform passes once: its type, its shape, its microphones and its padding."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.channels.wiring import microphone_places
from torchsep.errors import InputError
from torchsep.functional.support.host import sent
from torchsep.geometry import MicArray
from torchsep.limits import MAX_CHANNELS
from torchsep.pipeline.batches import some_items

IN_PYTHON = "select them with the array's `channels`; a tensor must be (..., channel, time)"


class Batch(NamedTuple):
    waveform: Tensor  # (..., microphone, time), with zeros past the lengths
    lengths: Tensor | None  # (...)
    places: Tensor | None = None  # (..., microphone): which of the caller's channels they are, if not just those

    @property
    def items(self) -> torch.Size:
        return self.waveform.shape[:-2]

    def part(self, part: slice) -> "Batch":
        """Some of the items, taken in a row."""
        return Batch._make(some_items(self, part, self.items))

    def trimmed(self) -> "Batch":
        """A batch of one item, without its padding."""
        return (
            self if self.lengths is None else Batch(self.waveform[..., : max(1, int(self.lengths))], None, self.places)
        )

    def callers_channels(self, microphones: Tensor) -> Tensor:
        """The channels in which these `microphones` (..., any) came."""
        return microphones if self.places is None else self.places.gather(-1, microphones)


def enter(waveform: Tensor, lengths: Any, listed: Sequence[int] | None, check_values: bool) -> Batch:
    """For what `as_waveform` gives. `listed` are its `microphone_channels`."""
    lengths, places = _as_lengths(lengths, waveform, check_values), None
    waveform = without_padding(waveform, lengths)
    if listed is not None:
        places = microphone_places(waveform, listed)
        waveform = waveform.take_along_dim(places.unsqueeze(-1), -2)
    if check_values:
        check_finite(waveform)
    return Batch(waveform, lengths, places)


def as_waveform(waveform: Any, device: torch.device, *, chunk: bool = False) -> Tensor:
    """A float tensor (..., channel, time). A `chunk` of a stream may be empty. NumPy input goes to `device`."""
    if isinstance(waveform, np.ndarray) and waveform.dtype.kind in "iuf":
        waveform = torch.from_numpy(waveform.astype(waveform.dtype.newbyteorder("="), order="C")).to(device)
    if not isinstance(waveform, Tensor) or waveform.is_complex() or waveform.ndim == 0:
        raise InputError("expected a real tensor or NumPy array of the shape (..., channel, time)")
    if waveform.dtype != torch.float64:
        waveform = waveform.float()
    shape = tuple(waveform.shape)
    if waveform.ndim == 1:
        waveform = waveform.unsqueeze(0)
    if is_time_first(shape):
        waveform = waveform.mT
    channels = waveform.shape[-2]
    if channels > MAX_CHANNELS:
        raise InputError(f"expected (..., channel, time) with at most {MAX_CHANNELS} channels, not {shape}")
    if waveform.numel() == 0 and not chunk:
        raise InputError(f"the waveform holds no samples: its shape is {shape}")
    return waveform.contiguous()  # so that rounding does not depend on the layout


def is_time_first(shape: Sequence[int]) -> bool:
    """Whether `shape` can only be (..., time, channel), as soundfile returns it."""
    return len(shape) > 1 and shape[-2] > MAX_CHANNELS >= shape[-1] > 0


def listed_channels(array: MicArray | None, waveform: Tensor) -> tuple[int, ...] | None:
    """The `microphone_channels` of a waveform in which talkers are sought."""
    channels = waveform.shape[-2]
    return microphone_channels(*((channels, None) if array is None else (len(array), array.channels)), channels)


def microphone_channels(
    microphones: int, listed: tuple[int, ...] | None, channels: int, cure: str = IN_PYTHON
) -> tuple[int, ...] | None:
    """Which of the audio's `channels` are the microphones, given those that the array lists. None for all."""
    if channels == 1:
        raise InputError(
            "the audio is mono, but separating and locating need an array of two channels or more; dereverb works"
        )
    if listed is not None and max(listed) < channels:
        return listed
    # Audio with just the microphones' channels has been selected already, as some firmware does.
    if channels == microphones:
        return None
    wanted = "" if listed is None else f" on channels {list(listed)}"
    raise InputError(f"the audio has {channels} channels, but the array has {microphones} microphones{wanted}; {cure}")


def _as_lengths(lengths: Any, waveform: Tensor, check_values: bool) -> Tensor | None:
    if lengths is None:
        return None
    lengths = torch.as_tensor(lengths)
    if lengths.shape != waveform.shape[:-2] or lengths.is_floating_point():
        raise InputError(
            f"lengths must be whole numbers of samples, of the shape {tuple(waveform.shape[:-2])}, "
            f"not {lengths.dtype} {tuple(lengths.shape)}"
        )
    if check_values and ((lengths < 0) | (lengths > waveform.shape[-1])).any():
        raise InputError(f"lengths must be 0 to {waveform.shape[-1]}, not {lengths.tolist()}")
    return sent(lengths, waveform)


def without_padding(waveform: Tensor, lengths: Tensor | None) -> Tensor:
    """Zeros past the `lengths`, whatever was there."""
    return waveform if lengths is None else torch.where(is_inside(waveform, lengths), waveform, 0)


def is_inside(waveform: Tensor, lengths: Tensor) -> Tensor:
    return torch.arange(waveform.shape[-1], device=waveform.device) < lengths[..., None, None]


def check_finite(waveform: Tensor, first_sample: int = 0, names: Sequence[int] | None = None) -> None:
    if not waveform.detach().sum().isfinite() and (bad := ~waveform.isfinite()).any():
        *item, channel, sample = map(int, np.unravel_index(int(bad.byte().argmax()), waveform.shape))
        place = f"item {', '.join(map(str, item))}, " if item else ""
        channel = channel if names is None else names[channel]
        raise InputError(f"NaN or infinite sample at {place}channel {channel}, sample {first_sample + sample}")


def check_weights(weights: Tensor | None) -> None:
    if weights is not None and not weights.is_complex() and not (weights.isfinite() & (weights >= 0)).all():
        raise InputError(
            f"weights must be finite and not negative, but they run from {weights.min():g} to {weights.max():g}"
        )
