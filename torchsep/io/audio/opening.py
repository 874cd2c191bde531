"""Chooses the reader for a file, and says what to do about one that has none."""

import re
import shlex
from importlib.util import find_spec
from pathlib import Path

from torchsep.errors import InputError, MissingPackage
from torchsep.io.audio.audio_file import AudioFile, UnknownFormat
from torchsep.io.audio.media_file import MEDIA_SUFFIXES, MediaFile, media_format
from torchsep.io.audio.media_streams import MonoStreams, open_media
from torchsep.text import decode

RAW_SUFFIXES = {".raw", ".pcm"}

Readable = AudioFile | MediaFile | MonoStreams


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
