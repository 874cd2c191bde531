"""Writes float WAV, which cannot clip.

libsndfile stamps such files with the time and hides why a write failed; resuming needs equal bytes
for equal audio, and has to recognise a full disk.
"""

import struct
from pathlib import Path

import numpy as np

_LARGEST_RIFF = 0xFFFFFFFF
_IEEE_FLOAT = 3


class WavWriter:
    """Appends (channel, time) blocks. The file is complete after each, and becomes RF64 past 4 GiB."""

    def __init__(self, path: Path, sample_rate: int, channels: int) -> None:
        self.path, self.sample_rate, self.channels = path, sample_rate, channels
        self.samples = 0
        path.write_bytes(self._header())

    def write(self, block: np.ndarray) -> None:
        self.samples += block.shape[1]
        with self.path.open("r+b") as file:
            file.write(self._header())
            end = file.seek(0, 2)
            if block.any():
                file.write(block.T.astype("<f4").tobytes())
            else:
                file.truncate(end + 4 * block.size)  # most file systems then store nothing

    def _header(self) -> bytes:
        align = 4 * self.channels
        data = self.samples * align
        riff = data + 86
        large = riff > _LARGEST_RIFF
        sizes = struct.pack("<QQQI", riff, data, self.samples, 0) if large else bytes(28)
        layout = (_IEEE_FLOAT, self.channels, self.sample_rate, self.sample_rate * align, align, 32, 0)
        return b"".join(
            [
                struct.pack("<4sI4s", b"RF64" if large else b"RIFF", min(riff, _LARGEST_RIFF), b"WAVE"),
                struct.pack("<4sI", b"ds64" if large else b"JUNK", 28) + sizes,
                struct.pack("<4sIHHIIHHH", b"fmt ", 18, *layout),
                struct.pack("<4sII", b"fact", 4, min(self.samples, _LARGEST_RIFF)),
                struct.pack("<4sI", b"data", _LARGEST_RIFF if large else data),
            ]
        )


def write_wav(path: Path, waveform: np.ndarray, sample_rate: int) -> None:
    """Write (channel, time) or (time,)."""
    channels = np.atleast_2d(waveform)
    WavWriter(path, sample_rate, len(channels)).write(channels)
