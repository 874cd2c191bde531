"""Raw interleaved samples, as they pass through a pipe."""

import warnings

import numpy as np

from torchsep.errors import InputError, InputWarning

_TYPES = {"s16le": "<i2", "s32le": "<i4", "f32le": "<f4"}


class PcmCodec:
    """Reads may end in the middle of a sample; `leftover` holds those bytes until the next."""

    def __init__(self, name: str, channels: int) -> None:
        self.dtype, self.channels = np.dtype(_TYPES[name]), channels
        self.full_scale = 1.0 if self.dtype.kind == "f" else 2.0 ** (8 * self.dtype.itemsize - 1)
        self.leftover = b""
        self.started = self.clipped = False

    def decode(self, data: bytes) -> np.ndarray:
        """To (channel, time)."""
        if not self.started and data[:4] == b"RIFF" and data[8:12] == b"WAVE":
            raise InputError("the input has a WAV header; send raw samples, with -t raw in arecord and sox")
        data, self.started = self.leftover + data, True
        whole = len(data) - len(data) % (self.channels * self.dtype.itemsize)
        self.leftover = data[whole:]
        samples = np.frombuffer(data[:whole], self.dtype).reshape(-1, self.channels).T
        if self.dtype.kind == "f" and not (np.abs(samples) <= 2.0**32).all():
            raise InputError(
                "as f32le, the input holds NaN or huge values; if it is integers, pass --format s16le or s32le"
            )
        return (samples / self.full_scale).astype(np.float32)

    def encode(self, waveform: np.ndarray) -> bytes:
        """From (channel, time)."""
        samples = waveform.T.astype(np.float64) * self.full_scale
        if self.dtype.kind == "i":
            if not self.clipped and (np.abs(samples) > self.full_scale).any():
                self.clipped = True
                warnings.warn("the output clips; lower the input's level, or use f32le", InputWarning, stacklevel=2)
            samples = samples.round().clip(-self.full_scale, self.full_scale - 1)
        return samples.astype(self.dtype).tobytes()
