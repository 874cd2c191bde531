"""What happens to a waveform before the first block: shape, type and level."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.channels.wiring import microphone_places
from torchsep.errors import InputError
from torchsep.functional.support.host import sent
from torchsep.functional.support.linalg import nonzero
from torchsep.geometry import MicArray
from torchsep.limits import MAX_CHANNELS
from torchsep.pipeline.notices import callers_item

IN_PYTHON = "select them with the array's `channels`; a tensor must be (..., channel, time)"


class Normalised(NamedTuple):
    waveform: Tensor  # no offset, a peak near one, and zeros in padding and digital silence
    gain: Tensor  # (..., 1, time): restores the level, and keeps the padding zero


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


def as_microphones(waveform: Any, array: MicArray | None, device: torch.device, *, chunk: bool = False) -> Tensor:
    """`as_waveform`, with just the channels that talkers are sought in."""
    waveform = as_waveform(waveform, device, chunk=chunk)
    channels = waveform.shape[-2]
    microphones, listed = (channels, None) if array is None else (len(array), array.channels)
    picked = microphone_channels(microphones, listed, channels)
    if picked is not None and not chunk:
        return waveform.take_along_dim(microphone_places(waveform, picked).unsqueeze(-1), -2)
    return waveform if picked is None else torch.stack([waveform.select(-2, channel) for channel in picked], -2)


def is_time_first(shape: Sequence[int]) -> bool:
    """Whether `shape` can only be (..., time, channel), as soundfile returns it."""
    return len(shape) > 1 and shape[-2] > MAX_CHANNELS >= shape[-1] > 0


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


def check_lengths(waveform: Tensor, lengths: Any, read_values: bool) -> Tensor | None:
    if lengths is None:
        return None
    lengths = torch.as_tensor(lengths)
    if lengths.shape != waveform.shape[:-2] or lengths.is_floating_point():
        raise InputError(
            f"lengths must be whole numbers of samples, of the shape {tuple(waveform.shape[:-2])}, "
            f"not {lengths.dtype} {tuple(lengths.shape)}"
        )
    if read_values and ((lengths < 0) | (lengths > waveform.shape[-1])).any():
        raise InputError(f"lengths must be 0 to {waveform.shape[-1]}, not {lengths.tolist()}")
    return sent(lengths, waveform)


def without_padding(waveform: Tensor, lengths: Tensor | None) -> Tensor:
    """Zeros past the `lengths`, whatever was there."""
    return waveform if lengths is None else torch.where(_is_inside(waveform, lengths), waveform, 0)


def _is_inside(waveform: Tensor, lengths: Tensor) -> Tensor:
    return torch.arange(waveform.shape[-1], device=waveform.device) < lengths[..., None, None]


def normalise(waveform: Tensor, lengths: Tensor | None) -> Normalised:
    """For a waveform `without_padding`."""
    loudest = waveform.detach().abs().amax(-2, keepdim=True)
    peak = loudest.amax(-1, keepdim=True)
    peak, sounding = nonzero(peak), (loudest > 0).to(waveform.dtype)
    waveform = waveform / peak
    offset = waveform.sum(-1, keepdim=True) / sounding.sum(-1, keepdim=True).clamp(min=1)
    waveform.addcmul_(offset, sounding, value=-1)
    # Of a constant, only rounding errors are left.
    varies = waveform.detach().amax(-1, keepdim=True) - waveform.detach().amin(-1, keepdim=True) > 1e-6
    return Normalised(waveform.mul_(varies), peak if lengths is None else peak * _is_inside(waveform, lengths))


def check_finite(waveform: Tensor, first_sample: int = 0, names: Sequence[int] | None = None) -> None:
    if not waveform.detach().sum().isfinite() and (bad := ~waveform.isfinite()).any():
        *item, channel, sample = map(int, np.unravel_index(int(bad.byte().argmax()), waveform.shape))
        channel, given = channel if names is None else names[channel], callers_item(item)
        place = f"item {', '.join(map(str, given))}, " if given else ""
        raise InputError(f"NaN or infinite sample at {place}channel {channel}, sample {first_sample + sample}")
