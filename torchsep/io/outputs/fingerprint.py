"""Tells whether an input is still the one that a result was made from."""

import hashlib
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from torchsep.io.audio.recording import Part, Recording
from torchsep.io.audio.riff import embedded_size
from torchsep.io.file_status import file_status

PIECES, PIECE_BYTES = 8, 2**14
READ_BYTES = 2**20
REMEMBERED = 4096  # files; the cuts of one recording share its hash


class Fingerprint(NamedTuple):
    """Its fields are keys of result.json."""

    input_sha256: list[str | None]  # of each file; None for a command, or a file that is gone
    input_digest: str | None  # of pieces all through the files, which is all that older results have
    input_stamp: str  # while it stays the same, a rerun need not read the files


def fingerprint(recording: Recording) -> Fingerprint:
    before = input_stamp(recording)
    return Fingerprint([_sha256(part) for part in recording.parts], _sampled(recording), before)


def has_changed(recording: Recording, result: Mapping[str, Any]) -> bool:
    """A copy has not, and nor has what cannot be looked at."""
    if result.get("input_stamp") == input_stamp(recording):
        return False
    if "input_sha256" in result:
        pairs = zip(map(_sha256, recording.parts), result["input_sha256"], strict=False)
        return any(now not in (None, before) for now, before in pairs)
    return "input_digest" in result and _sampled(recording) not in (None, result["input_digest"])


def input_stamp(recording: Recording) -> str:
    return stamp(part.path for part in recording.parts if not part.is_command)


def stamp(paths: Iterable[str | Path]) -> str:
    """Changes with every write to the files, also with one that puts their modification time back."""
    return hashlib.sha256(repr([file_status(path) for path in paths]).encode()).hexdigest()[:16]


def _sha256(part: Part) -> str | None:
    if part.is_command or (status := file_status(part.path)) is None:
        return None
    try:
        return _hashed(part.path, part.offset, status)
    except OSError:
        return None


@lru_cache(REMEMBERED)
def _hashed(path: str, offset: int | None, status: tuple[int, ...]) -> str:
    digest, left = hashlib.sha256(), status[0] if offset is None else embedded_size(Path(path), offset) or 0
    with Path(path).open("rb", buffering=0) as file:
        file.seek(offset or 0)
        while left and (piece := file.read(min(left, READ_BYTES))):
            digest.update(piece)
            left -= len(piece)
    return digest.hexdigest()


def _sampled(recording: Recording) -> str | None:
    digest = hashlib.sha256()
    for part in recording.parts:
        path, start = Path(part.path), part.offset or 0
        if part.is_command or (status := file_status(path)) is None:
            return None
        try:
            with path.open("rb") as file:
                size = status[0] if part.offset is None else embedded_size(path, start) or 0
                pieces = [b"%d " % size]
                for piece in range(PIECES):
                    file.seek(start + piece * max(0, size - PIECE_BYTES) // (PIECES - 1))
                    pieces.append(file.read(min(size, PIECE_BYTES)))
        except OSError:
            return None
        digest.update(b"".join(pieces))
    return digest.hexdigest()[:16]
