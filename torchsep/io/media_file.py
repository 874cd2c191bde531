"""The audio in m4a, mp4 and other containers that libsndfile cannot read, through PyAV."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchsep.errors import InputError, import_extra

# The format is told to FFmpeg, which would else take a playlist too, and open whatever that names.
_FORMATS = {
    rb"....(ftyp|moov|mdat|wide)": "mov",
    rb"\x1a\x45\xdf\xa3": "matroska",
    rb"\x30\x26\xb2\x75": "asf",
    rb"RIFF....AVI ": "avi",
    rb"\xff[\xf0\xf1\xf8\xf9]": "aac",
    rb"\x0b\x77": "ac3",
    rb"#!AMR": "amr",
    rb"wvpk": "wv",
    rb"fLaC": "flac",
}
MEDIA_SUFFIXES = {
    ".m4a",
    ".mp4",
    ".mov",
    ".3gp",
    ".aac",
    ".mkv",
    ".mka",
    ".webm",
    ".wma",
    ".avi",
    ".ac3",
    ".amr",
    ".wv",
}


def media_format(head: bytes) -> str | None:
    return next((name for mark, name in _FORMATS.items() if re.match(mark, head, re.DOTALL)), None)


class MediaFile:
    """Works as an `AudioFile` does. Containers give no exact length, so it is decoded once to count."""

    def __init__(self, path: Path, label: str, container: str) -> None:
        self.path, self.label, self.container = path, label, container
        self.warnings: list[str] = []
        self.sample_rate = self.channels = 0
        self.samples = sum(piece.shape[1] for piece in self._pieces())
        if not self.samples:
            raise InputError(f"{label} holds no audio")

    def blocks(self, size: int) -> Iterator[np.ndarray]:
        held, count = [], 0
        for piece in self._pieces():
            held.append(piece)
            count += piece.shape[1]
            while count >= size:
                joined = np.concatenate(held, 1)
                yield joined[:, :size]
                held, count = [joined[:, size:]], count - size
        if count:
            yield np.concatenate(held, 1)

    def _pieces(self) -> Iterator[np.ndarray]:
        av, done = import_extra("av", "media"), 0
        try:
            with self.path.open("rb") as file, av.open(file, format=self.container) as container:
                if len(container.streams.audio) > 1:
                    self.warnings.append(f"{self.label} has several audio streams, and only the first is read")
                for frame in container.decode(audio=0) if container.streams.audio else ():
                    yield self._samples(frame)
                    done += frame.samples
        except av.FFmpegError as error:
            if not done:
                raise InputError(f"{self.label} is damaged: {error.strerror}") from None
            self.warnings.append(f"{self.label} is damaged after {done} samples, and is read up to there")

    def _samples(self, frame: Any) -> np.ndarray:
        shape = frame.sample_rate, frame.layout.nb_channels
        if self.channels and shape != (self.sample_rate, self.channels):
            raise InputError(f"{self.label} changes its sample rate or its channels on the way")
        self.sample_rate, self.channels = shape
        samples = frame.to_ndarray() if frame.format.is_planar else frame.to_ndarray().reshape(-1, self.channels).T
        if samples.dtype.kind == "f":
            return samples.astype(np.float32)
        full_scale = 2.0 ** (8 * samples.itemsize - 1)
        return (samples / full_scale - (samples.dtype.kind == "u")).astype(np.float32)
