"""The audio in m4a, mp4 and other containers that libsndfile cannot read, through PyAV."""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from torchsep.errors import InputError, import_extra
from torchsep.limits import MAX_CHANNELS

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
    rb"\xff[\xe2-\xe5\xf2-\xf5\xfa-\xfd]": "mp3",
    rb"OggS": "ogg",
    rb"caff": "caf",
    rb"\x06\x0e\x2b\x34": "mxf",
}
WITH_A_CLOCK = ("mov", "matroska", "asf", "avi", "mxf")  # the others begin with their first sample
JITTER_S, LONGEST_GAP_S = 0.05, 600.0  # a longer gap is a clock that was set, and not audio that was lost
OPENING_S = 30.0  # that are decoded on opening, which tells a clip from a long recording
MEDIA_SUFFIXES = {f".{name}" for name in "m4a mp4 mov 3gp aac mkv mka webm wma avi mxf ac3 amr wv".split()}  # noqa: SIM905


def media_format(path: Path) -> str | None:
    with path.open("rb") as file:
        while (head := file.read(16)).startswith(b"ID3") and len(head) == 16:
            file.seek(sum(byte % 128 << 7 * place for place, byte in enumerate(head[9:5:-1])) - 6, 1)
    return next((name for mark, name in _FORMATS.items() if re.match(mark, head, re.DOTALL)), None)


class MediaFile:
    """One stream, read as an `AudioFile` is. Containers give no exact length, so the first whole pass counts it."""

    def __init__(self, path: Path, label: str, container: str, stream: int = 0) -> None:
        self.path, self.label, self.container, self.stream = path, label, container, stream
        self.warnings: list[str] = []
        self.sample_rate = self.channels = 0
        self.least_samples, self._is_counted = 0, False
        for _ in self._pieces():
            if self.least_samples > OPENING_S * self.sample_rate:
                break
        if not self.least_samples and stream == 0:
            raise InputError(f"{label} holds no audio")

    @property
    def samples(self) -> int:
        if not self._is_counted:
            deque(self._pieces(), 0)
        return self.least_samples

    def blocks(self, size: int, start: int = 0) -> Iterator[np.ndarray]:
        held, count = [], 0
        for whole in self._pieces():
            piece, start = whole[:, start:], max(0, start - whole.shape[1])
            if not piece.size:
                continue
            held.append(piece)
            count += piece.shape[1]
            while count >= size:
                joined = np.concatenate(held, 1) if len(held) > 1 else held[0]
                yield joined[:, :size]
                held, count = [joined[:, size:]], count - size
        if count:
            yield np.concatenate(held, 1)

    def _pieces(self) -> Iterator[np.ndarray]:
        done = 0
        for piece in self._on_the_clock():
            done += piece.shape[1]
            self.least_samples = max(self.least_samples, done)
            yield piece
        self._is_counted = True

    def _on_the_clock(self) -> Iterator[np.ndarray]:
        """Silence stands in for what is missing or damaged, so turns keep their times."""
        next_s, holes_s = 0.0 if self.container in WITH_A_CLOCK else None, list[tuple[float, float]]()
        done_s = 0.0
        for frame, follows_damage in self._frames():
            samples, rate = self._samples(frame), frame.sample_rate
            gap_s = 0.0 if next_s is None or frame.time is None else frame.time - next_s
            if (0 if follows_damage else JITTER_S) < gap_s < LONGEST_GAP_S:
                holes_s.append((done_s, gap_s))
                yield np.broadcast_to(np.float32(0), (self.channels, round(gap_s * rate)))
                done_s += gap_s
            elif abs(gap_s) <= JITTER_S and next_s is not None:
                gap_s = 0.0  # small errors may yet add up to a gap
            yield samples
            next_s = ((frame.time or 0.0) if next_s is None else next_s + gap_s) + frame.samples / rate
            done_s += frame.samples / rate
        if holes_s:
            places = f"at {holes_s[0][0]:.2f} s" + (f" and in {len(holes_s) - 1} more places" * (len(holes_s) > 1))
            missing_s = sum(length for _, length in holes_s)
            self.warnings.append(f"{self.label} lacks {missing_s:.2f} s of audio {places}; silence stands in for it")

    def _frames(self) -> Iterator[tuple[Any, bool]]:
        """Each frame that can be decoded, and whether the packet before it could not."""
        av, done, damage = import_extra("av", "media"), 0, None
        try:
            with self.path.open("rb") as file, av.open(file, format=self.container, metadata_errors="ignore") as media:
                streams = media.streams.audio[self.stream :]
                if streams and streams[0].codec_context and streams[0].codec_context.name == "alac":
                    streams[0].codec_context.options = {"flags2": "+skip_manual"}  # else its end is trimmed twice
                for packet in media.demux(streams[0]) if streams else ():
                    try:
                        for frame in packet.decode():
                            yield frame, damage is not None
                            done, damage = done + frame.samples, None
                    except av.FFmpegError as error:
                        damage = error.strerror
        except av.FFmpegError as error:
            damage = error.strerror
        if damage is not None and not done:
            raise InputError(f"{self.label} is damaged: {damage}")
        if damage is not None:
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


class MonoStreams:
    """Works as an `AudioFile` does, with a channel for each stream. The container's clock keeps them in step."""

    def __init__(self, streams: Sequence[MediaFile]) -> None:
        self.streams, self.label, self.sample_rate = streams, streams[0].label, streams[0].sample_rate
        self.channels = len(streams)

    @property
    def least_samples(self) -> int:
        return max(stream.least_samples for stream in self.streams)

    @property
    def samples(self) -> int:
        return max(stream.samples for stream in self.streams)

    @property
    def warnings(self) -> list[str]:
        return [text for stream in self.streams for text in stream.warnings]

    def blocks(self, size: int, start: int = 0) -> Iterator[np.ndarray]:
        return side_by_side([stream.blocks(size, start) for stream in self.streams], [1] * self.channels)


def open_media(path: Path, label: str, container: str) -> MediaFile | MonoStreams:
    first = MediaFile(path, label, container)
    with (
        path.open("rb") as file,
        import_extra("av", "media").open(file, format=container, metadata_errors="ignore") as media,
    ):
        codecs = [stream.codec_context for stream in media.streams.audio]
        layouts = {codec and (codec.sample_rate, codec.layout.nb_channels) for codec in codecs}
        languages = {stream.language for stream in media.streams.audio} - {None, "", "und"}
    if len(codecs) == 1:
        return first
    if layouts == {(first.sample_rate, 1)} and len(languages) < 2 and len(codecs) <= MAX_CHANNELS:
        return MonoStreams([first, *(MediaFile(path, label, container, index) for index in range(1, len(codecs)))])
    first.warnings.append(f"{label} has several audio streams that are not one microphone each; only the first is read")
    return first


def side_by_side(sources: Sequence[Iterable[np.ndarray]], channels: Sequence[int]) -> Iterator[np.ndarray]:
    """The sources' (channel, time) blocks have one size. One that ends early is followed by exact zeros."""
    first_rows = list(accumulate(channels, initial=0))
    for blocks in zip_longest(*sources, fillvalue=np.zeros((0, 0))):
        # It lies in memory as the first does, since turning interleaved samples round takes longer than reading them.
        joined = np.zeros_like(blocks[0], np.float32, shape=(sum(channels), max(block.shape[1] for block in blocks)))
        for row, block in zip(first_rows, blocks, strict=False):
            joined[row : row + len(block), : block.shape[1]] = block
        yield joined
