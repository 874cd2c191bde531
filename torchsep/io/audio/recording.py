"""Opens a recording: one file, one for each microphone, or the output of a command."""

import re
import shlex
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from torchsep.errors import InputError, MissingPackage
from torchsep.io.audio.audio_file import AudioFile, UnknownFormat
from torchsep.io.audio.media_file import MEDIA_SUFFIXES, MediaFile, MonoStreams, media_format, open_media, side_by_side
from torchsep.io.lists.turns import Stretch, Turn
from torchsep.limits import MAX_CHANNELS, check_sample_rate
from torchsep.text import decode

LENGTHS_AGREE_S = 0.1
NOT_FOUND = 127  # the shell's status for a program that is not installed

RAW_SUFFIXES = {".raw", ".pcm"}

Readable = AudioFile | MediaFile | MonoStreams


@dataclass(frozen=True)
class Part:
    path: str  # absolute; or a shell command
    is_command: bool = False
    channels: tuple[int, ...] | None = None  # the numbers that a manifest gives its channels
    offset: int | None = None  # of a WAV file within a Kaldi archive
    directory: str | None = None  # in which a command runs

    @property
    def source(self) -> str:
        return self.path if self.offset is None else f"{self.path}:{self.offset}"


@dataclass(frozen=True)
class Recording:
    name: str  # its folder, relative to the output folder
    parts: tuple[Part, ...]
    problem: str | None = None  # why its entry in a list cannot be used
    id: str | None = None  # as a list gives it
    channels: tuple[int, ...] | None = None  # those that a cut picks
    turns: tuple[Turn, ...] = ()
    skip: str | None = None  # why a file in a folder is passed over
    stretches_s: tuple[Stretch, ...] = ()  # those of its cuts, apart and in order; none for the whole recording

    @property
    def span_s(self) -> list[float] | None:
        """The part that is read."""
        return [self.stretches_s[0][0], self.stretches_s[-1][1]] if self.stretches_s else None

    @property
    def sources(self) -> list[str]:
        return [part.source for part in self.parts]


class Audio:
    """The parts' channels side by side. A part that ends early is followed by exact zeros."""

    def __init__(self, files: Sequence[Readable], numbers: Sequence[tuple[int, ...] | None]) -> None:
        self.files, first = files, files[0]
        self.sample_rate = first.sample_rate
        self.numbers: list[int] = []
        for file, own in zip(files, numbers, strict=True):
            if file.sample_rate != first.sample_rate:
                raise InputError(
                    f"{first.label} is at {first.sample_rate} Hz, but {file.label} at {file.sample_rate} Hz. One "
                    "recording's microphones need one rate; give unrelated files one at a time (in dereverb, "
                    "--merge and --no-merge say which they are)"
                )
            if own is not None and len(own) != file.channels:
                raise InputError(f"{file.label} has {file.channels} channels, but the manifest lists {len(own)}")
            self.numbers += own or range(len(self.numbers), len(self.numbers) + file.channels)
        if len(self.numbers) > MAX_CHANNELS:
            raise InputError(f"{first.label} has {len(self.numbers)} channels; the most is {MAX_CHANNELS}")
        try:
            check_sample_rate(self.sample_rate)
        except InputError as error:
            raise InputError(f"{first.label}: {error}") from None
        self.start = 0
        self.end: int | None = None
        self.channels = tuple(self.numbers)  # in the order of the sources, as in Lhotse

    def select(self, channels: Sequence[int]) -> None:
        """Read these channels, in this order."""
        if missing := [channel for channel in channels if channel not in self.numbers]:
            raise InputError(
                f"there is no channel {missing[0]}: the audio has {len(self.numbers)} channels, {sorted(self.numbers)}"
            )
        self.channels = tuple(channels)

    def narrow(self, start_s: float, end_s: float) -> None:
        """Read only this stretch, rounded to samples as Lhotse does it."""
        start, samples = (int(round(time_s * self.sample_rate, 4) + 0.5) for time_s in (start_s, end_s - start_s))
        if not (samples and start < self.samples):
            there = f"{self.duration_s:g} s of {self.files[0].label}"
            raise InputError(f"the cut from {start_s:g} to {end_s:g} s holds none of the {there}")
        self.start, self.end = start, start + samples

    @property
    def samples(self) -> int:
        """Before its first whole pass, a container has to be decoded to tell."""
        return self._within(max(file.samples for file in self.files))

    @property
    def least_samples(self) -> int:
        """What is known without that. It is exact for a short recording."""
        return self._within(max(file.least_samples for file in self.files))

    def _within(self, samples: int) -> int:
        return min(samples, self.end or samples) - self.start

    @property
    def duration_s(self) -> float:
        return self.samples / self.sample_rate

    @property
    def lengths_agree(self) -> bool:
        return (
            self.start + self.samples - min(file.samples for file in self.files) <= LENGTHS_AGREE_S * self.sample_rate
        )

    @property
    def warnings(self) -> list[str]:
        texts = [text for file in self.files for text in file.warnings]
        if self.numbers != sorted(self.numbers) and self.channels == tuple(self.numbers):
            texts.append(f"the channels are taken in the manifest's order, {self.numbers}; --channels sets another")
        if not self.lengths_agree:
            shortest = min(self.files, key=lambda file: file.samples)
            texts.append(
                f"the files differ in length: {shortest.label} ends at {shortest.samples / self.sample_rate:.2f} s "
                f"of {(self.start + self.samples) / self.sample_rate:.2f} s, and silence stands in for the rest"
            )
        if self.end is not None and self.end - self.start - self.samples > LENGTHS_AGREE_S * self.sample_rate:
            texts.append(f"the cut runs past the end of its audio, and only {self.duration_s:.2f} s of it are there")
        return list(dict.fromkeys(texts))

    def blocks(self, size: int) -> Iterator[np.ndarray]:
        """(channel, time) in float32."""
        rows = [self.numbers.index(channel) for channel in self.channels]
        size, done = size if self.end is None else min(size, self.samples), self.start
        sources = [file.blocks(size, self.start) for file in self.files]
        for joined in side_by_side(sources, [file.channels for file in self.files]):
            block = joined if rows == list(range(len(joined))) else joined[rows]
            if self.end is not None and done + block.shape[1] >= self.end:
                yield np.ascontiguousarray(block[:, : self.end - done])
                return
            done += block.shape[1]
            yield block

    def read(self) -> np.ndarray:
        return np.concatenate(list(self.blocks(2**20)), axis=1)


@contextmanager
def open_recording(recording: Recording) -> Iterator[Audio]:
    if recording.problem:
        raise InputError(recording.problem)
    with ExitStack() as stack:
        files = []
        for part in recording.parts:
            if part.is_command:
                path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "audio"
                _run(part.path, part.directory, path)
                files.append(open_audio(path, f"the output of `{part.source}`"))
            else:
                files.append(open_audio(Path(part.path), part.source, part.offset))
        audio = Audio(files, [part.channels for part in recording.parts])
        audio.select(recording.channels or audio.channels)
        audio.select([channel for channel in audio.numbers if channel in audio.channels])
        if recording.span_s:
            audio.narrow(*recording.span_s)
        yield audio


def read_audio(path: Path) -> tuple[np.ndarray, int]:
    """One file's (channel, time), and its sample rate."""
    audio = Audio([open_audio(path)], [None])
    return audio.read(), audio.sample_rate


def open_audio(path: Path, label: str | None = None, offset: int | None = None) -> Readable:
    """`offset` is that of a WAV file within a Kaldi archive."""
    label = label or str(path)
    try:
        return AudioFile(path, label, offset)
    except UnknownFormat as error:
        cause = str(error)
    if (container := media_format(path)) is None:
        raise InputError(f"cannot read {label}: {_advice(path, cause)}")
    if not find_spec("av"):
        raise MissingPackage(f"cannot read {label}: {_needs_pyav(path)}")
    return open_media(path, label, container)


def why_skipped(path: Path) -> str | None:
    """For a file in a folder that holds audio, but cannot be read here."""
    if path.suffix.lower() in RAW_SUFFIXES:
        return _needs_header(path)
    return _needs_pyav(path) if path.suffix.lower() in MEDIA_SUFFIXES and not find_spec("av") else None


def _run(command: str, directory: str | None, output: Path) -> None:
    if directory is not None and not Path(directory).is_dir():
        raise MissingPackage(f"`{command}` is to run in {directory}, which this machine lacks")
    with output.open("wb") as file:
        done = subprocess.run(
            command, shell=True, cwd=directory, stdin=subprocess.DEVNULL, stdout=file, stderr=subprocess.PIPE
        )
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip()[-200:]
        kind = MissingPackage if done.returncode == NOT_FOUND else InputError
        raise kind(f"`{command}` failed with status {done.returncode}: {said}")


def _advice(path: Path, cause: str) -> str:
    if path.suffix.lower() in RAW_SUFFIXES:
        return _needs_header(path)
    with path.open("rb") as file:
        head = file.read(1024)
    if head.startswith(b"NIST_1A"):
        return f"libsndfile cannot unpack this SPHERE file; try sph2pipe -f wav {' '.join(_converted(path))}"
    if not re.search(r"[\0-\x08\x0e-\x19]", decode(head, errors="replace")) or head[:2] == b"\x1f\x8b":
        return (
            "it is text, not audio. A list of recordings must be named *.scp, *.jsonl, *.json or *.yaml, "
            "and turns (RTTM, segments) go to --turns"
        )
    return f"it is no audio that libsndfile knows ({cause}); try {_conversion(path)}"


def _needs_pyav(path: Path) -> str:
    return f"this format needs pip install 'torchsep[media]', or {_conversion(path)}"


def _needs_header(path: Path) -> str:
    return f"raw PCM does not tell its layout; give it in {_conversion(path, '-f s16le -ar RATE -ac CHANNELS ')}"


def _conversion(path: Path, layout: str = "") -> str:
    source, target = _converted(path)
    return f"ffmpeg {layout}-i {source} -c:a pcm_s24le {target}"


def _converted(path: Path) -> list[str]:
    return [shlex.quote(str(path.absolute()) + ending) for ending in ("", ".wav")]
