"""Reads one audio file, trusting its header no further than the data bears out."""

import io
import os
import re
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from torchsep.errors import InputError
from torchsep.io.audio.riff import PLACEHOLDER_BYTES, WavData, embedded_size, find_data
from torchsep.io.file_status import file_status

UNKNOWN_LENGTH = 2**62  # libsndfile reports the largest integer
PLAIN_SAMPLES = {"PCM_U8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
SAMPLES_AT_ONCE = 4096  # in a damaged file, and so the most that is lost before the break
LAST_FRAME_BYTES = 2048  # of padding and a short tag, which a decoder may leave unread
# Where Ogg keeps each of WAV's channels.
OGG_ORDERS = {3: [0, 2, 1], 5: [0, 2, 1, 3, 4], 6: [0, 2, 1, 5, 3, 4], 7: [0, 2, 1, 6, 5, 3, 4]}
OGG_ORDERS[8] = [0, 2, 1, 7, 5, 6, 3, 4]


class UnknownFormat(InputError):
    """libsndfile cannot read all of the file, for the reason given."""


class _BrokenRead(Exception):
    """Some of the block before the damage may yet be read."""


class _ForwardOnly(soundfile.SoundFile):
    """soundfile seeks after every read, which fails in a FLAC file of unknown length."""

    def seekable(self) -> bool:
        return False


def _skip(file: soundfile.SoundFile, samples: int) -> None:
    """A seek is exact only where the samples are stored as they are, and their number is known."""
    if samples and file.subtype in PLAIN_SAMPLES and file.frames < UNKNOWN_LENGTH:
        file.seek(samples)
        return
    for done in range(0, samples, SAMPLES_AT_ONCE):
        file.read(min(SAMPLES_AT_ONCE, samples - done), "float32")


@lru_cache(1024)
def _stops_early(path: Path, _status: tuple[int, ...] | None) -> bool:
    """libsndfile stops at a length that it guessed, or at the end of the first of several joined files.

    Only decoding shows that, so the answer is kept: a run opens each file to plan, and again to read.
    """
    with path.open("rb") as raw, _ForwardOnly(raw, "r") as file, suppress(soundfile.SoundFileError):
        block, done = np.empty((2**16, file.channels), np.float32), 0
        while read := len(file.read(out=block[: file.frames - done])):
            done += read
        return len(rest := raw.read(LAST_FRAME_BYTES + 1)) > LAST_FRAME_BYTES and b"APETAGEX" not in rest
    return False


class AudioFile:
    """The header is read at once, and the samples on demand. `warnings` grows as they are read."""

    def __init__(self, path: Path, label: str | None = None, offset: int | None = None) -> None:
        """`offset` is that of a WAV file within a Kaldi archive."""
        self.path, self.label = path, label or str(path)
        self.warnings: list[str] = []
        self._range: tuple[int, int] | None = None  # start and size, if only part of the file is read
        self._layout: dict[str, Any] = {}  # of that part, if it has no header
        self._order: list[int] | slice = slice(None)
        with self._reading():
            if offset is not None:
                self._range = offset, self._embedded_size(offset)
            with self._open() as file:
                self.sample_rate, self.channels, self.samples = file.samplerate, file.channels, file.frames
                self._check_header(file)
                if offset is None and file.subtype in PLAIN_SAMPLES and (data := find_data(path)):
                    self._follow(data, file.subtype)
                elif file.format in ("MP3", "OGG"):
                    self._check_compressed(file.format)
        if self.samples >= UNKNOWN_LENGTH:
            self.samples = sum(block.shape[1] for block in self.blocks(2**16))
        if self.samples == 0:
            cause = "holds no samples"
            if path.stat().st_size > 4096 and offset is None:
                cause = "has a header that gives no length; repair it with `sox --ignore-length`"
            raise InputError(f"{self.label} {cause}")

    @property
    def least_samples(self) -> int:
        return self.samples

    def blocks(self, size: int, start: int = 0) -> Iterator[np.ndarray]:
        """(channel, time) in float32, `size` samples at a time, from the sample `start` on."""
        given = 0
        try:
            for block in self._blocks(size, start, None):
                yield block
                given += 1
        except _BrokenRead:
            # One read for a block spares other threads, but all of it is lost if it fails.
            yield from islice(self._blocks(size, start, SAMPLES_AT_ONCE), given, None)

    def _blocks(self, size: int, start: int, at_once: int | None) -> Iterator[np.ndarray]:
        if (done := start) >= self.samples:
            return
        with self._reading(), self._open() as file:
            _skip(file, start)
            while True:
                block, filled = np.empty((min(size, max(1, self.samples - done)), self.channels), np.float32), 0
                try:
                    while filled < len(block) and (read := len(file.read(out=block[filled:][:at_once]))):
                        filled += read
                except soundfile.SoundFileError:
                    if at_once is None:
                        raise _BrokenRead from None
                    if done + filled == 0:
                        raise InputError(f"{self.label} is damaged: none of its audio can be decoded") from None
                done += filled
                if filled:
                    yield block[:filled].T[self._order]
                if filled < len(block):
                    break
        if done < self.samples < UNKNOWN_LENGTH:
            self._warn_truncated(self.samples, done)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            status = self.path.stat()
            if not stat.S_ISREG(status.st_mode):
                raise InputError(f"{self.label} is not a regular file; `torchsep stream` reads from pipes")
            if status.st_size == 0:
                raise InputError(f"{self.label} is empty")
            yield
        except OSError as error:
            raise InputError(f"cannot read {self.label}: {error.strerror}") from None
        except soundfile.LibsndfileError as error:
            raise UnknownFormat(error.error_string.rstrip(".").lower()) from None

    @contextmanager
    def _open(self) -> Iterator[soundfile.SoundFile]:
        with ExitStack() as stack:
            if self._range is None:
                # A descriptor takes any file name, and leaves the format to the content alone.
                source: Any = os.open(self.path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
            else:
                source = stack.enter_context(_ByteRange(self.path, *self._range))
            yield stack.enter_context(_ForwardOnly(source, "r", **self._layout))

    def _embedded_size(self, offset: int) -> int:
        if (size := embedded_size(self.path, offset)) is None:
            raise InputError(f"{self.label} is no WAV file; an archive must hold audio, not features")
        return size

    def _follow(self, data: WavData, subtype: str) -> None:
        """Where the bytes show another length than libsndfile takes from the header, read them without it."""
        samples = data.size // data.frame_bytes
        if samples == self.samples or data.frame_bytes != self.channels * PLAIN_SAMPLES[subtype]:
            return
        if data.size > data.declared:
            self.warnings.append(
                f"{self.label} holds more than its header says ({samples / self.sample_rate:.2f} s, "
                f"not {data.declared // data.frame_bytes / self.sample_rate:.2f} s), and is read to the end"
            )
        self.samples, self._range = samples, (data.start, data.size)
        self._layout = {"samplerate": self.sample_rate, "channels": self.channels, "subtype": subtype}
        self._layout |= {"endian": "BIG" if data.is_big_endian else "LITTLE", "format": "RAW"}

    def _check_compressed(self, kind: str) -> None:
        if _stops_early(self.path, file_status(self.path)):
            raise UnknownFormat(f"it decodes just the first part of this {kind}")
        with self.path.open("rb") as raw:
            head = raw.read(512)
        # libsndfile writes channels as it gets them, and Opus has other mappings than Vorbis's.
        if re.search(rb"\x01vorbis|OpusHead.{10}\x01", head, re.DOTALL) and b"libsndfile" not in head:
            self._order = OGG_ORDERS.get(self.channels, self._order)

    def _check_header(self, file: soundfile.SoundFile) -> None:
        """libsndfile quietly shortens a truncated file's length, and tells only its log."""
        log = file.extra_info
        align = re.search(r"Block Align\s*: (\d+)", log)
        if align and file.subtype == "PCM_24" and int(align[1]) == 4 * self.channels:
            raise InputError(
                f"{self.label} pads 24-bit samples to 4 bytes, which is ambiguous; record as S24_3LE or S32_LE"
            )
        promised = 0
        if (sizes := re.search(r"(?:data|SSND) : (\d+) \(should be (\d+)\)", log)) and int(sizes[2]):
            if int(sizes[1]) < PLACEHOLDER_BYTES:
                promised = int(sizes[1]) // max(1, round(int(sizes[2]) / max(1, self.samples)))
        elif frames := re.search(r"Riff size.*should be[\s\S]*'ds64' chunk of (\d+)", log):
            promised = int(frames[1])
        elif file.format == "NIST":
            with self.path.open("rb") as raw:
                count = re.search(rb"sample_count -i (\d+)", raw.read(1024))
            promised = int(count[1]) if count else 0
        elif "lacks an end-of-stream bit" in log:
            self.warnings.append(f"{self.label} is truncated after {self.samples} samples; Ogg gives no full length")
        if promised > self.samples:
            self._warn_truncated(promised, self.samples)

    def _warn_truncated(self, promised: int, found: int) -> None:
        self.warnings.append(
            f"{self.label} is truncated: its header gives {promised} samples ({promised / self.sample_rate:.2f} s), "
            f"but it holds {found} ({found / self.sample_rate:.2f} s)"
        )


class _ByteRange(io.RawIOBase):
    """Part of a file, as a file of its own."""

    def __init__(self, path: Path, start: int, size: int) -> None:
        self.file, self.start, self.size, self.place = path.open("rb"), start, size, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.place = max(0, offset + (0, self.place, self.size)[whence])
        return self.place

    def readinto(self, buffer: Any) -> int:
        self.file.seek(self.start + self.place)
        read = self.file.readinto(memoryview(buffer)[: max(0, self.size - self.place)])
        self.place += read
        return read

    def close(self) -> None:
        self.file.close()
        super().close()
