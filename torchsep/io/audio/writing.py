"""Writes tracks: as float WAV while they grow, and from that as clips, integer WAV or FLAC."""

import io
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

_LARGEST_RIFF = 0xFFFFFFFF
_IEEE_FLOAT = 3

SUFFIXES = {"float": ".wav", "pcm16": ".wav", "pcm24": ".wav", "flac": ".flac", "flac24": ".flac"}
BITS = {"pcm16": 16, "pcm24": 24, "flac": 16, "flac24": 24}
MOST_FLAC_CHANNELS = 8
LEAST_BITS, SAFE_PEAK = 8, 0.9
LARGEST_RIFF_BYTES = 2**32 - 2**11


class WavWriter:
    """Appends (channel, time) blocks as float WAV. The file is complete after each, and becomes RF64 past 4 GiB.

    Resuming needs equal bytes for equal audio, but soundfile stamps float WAV with the time. It also has to be told
    beforehand whether a file will pass 4 GiB.
    """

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
                file.write(np.ascontiguousarray(block.T, "<f4").data)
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


def fitting_gain(peak: float, audio_format: str) -> float:
    """1, unless integers would clip the audio or leave it fewer than 8 bits."""
    if audio_format == "float" or peak == 0:
        return 1.0
    bits = BITS[audio_format]
    fits = 2.0 ** (LEAST_BITS - bits) <= peak <= 1 - 2.0 ** (1 - bits)
    return 1.0 if fits else float(f"{SAFE_PEAK / peak:.3g}")


def encode(source: Path, samples: range, target: Path, audio_format: str, gain: float) -> None:
    # Python opens it, since no one kind of path gives libsndfile every name on every system.
    with source.open("rb") as file, soundfile.SoundFile(file.fileno(), closefd=False) as track:
        blocks = _blocks(track, samples)
        if audio_format == "float":
            writer = WavWriter(target, track.samplerate, track.channels)
            for block in blocks:
                writer.write(block.T)
            return
        bits = BITS[audio_format]
        is_large = len(samples) * track.channels * bits // 8 > LARGEST_RIFF_BYTES
        container = "FLAC" if SUFFIXES[audio_format] == ".flac" else "RF64" if is_large else "WAV"
        # libsndfile keeps the highest bits of 32.
        integers = (np.rint(x * np.float64(gain * 2 ** (bits - 1))).astype(np.int32) << (32 - bits) for x in blocks)
        _write_integers(target, integers, track.samplerate, track.channels, f"PCM_{bits}", container)


def _blocks(track: soundfile.SoundFile, samples: range) -> Iterator[np.ndarray]:
    track.seek(samples.start)
    return track.blocks(2**18, frames=len(samples), dtype="float32", always_2d=True)


def _write_integers(
    path: Path, blocks: Iterable[np.ndarray], rate: int, channels: int, kind: str, container: str
) -> None:
    with _Sink(path, "w+") as sink, soundfile.SoundFile(sink, "w", rate, channels, kind, format=container) as file:
        for block in blocks:
            file.write(block)
    if sink.error is not None:
        raise sink.error


class _Sink(io.FileIO):
    """Keeps the cause of a failed write, such as a full disk. An exception cannot pass through libsndfile."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        try:
            while len(rest) and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(data)
