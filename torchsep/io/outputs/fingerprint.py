"""Tells cheaply whether an input is still the one that a result was made from."""

import hashlib
import os
from pathlib import Path

from torchsep.io.audio.recording import Recording
from torchsep.io.audio.riff import embedded_size

PIECES, PIECE_BYTES = 8, 2**14


def fingerprint(recording: Recording) -> str | None:
    """A hash of each file's size and of pieces all through it. A copy keeps it, which a time stamp would not.

    It is None where there is nothing to look at: for a command, or a file that is gone.
    """
    digest = hashlib.sha256()
    for part in recording.parts:
        path, start = Path(part.path), part.offset or 0
        try:
            if part.is_command or not path.is_file():
                return None
            with path.open("rb") as file:
                size = os.fstat(file.fileno()).st_size if part.offset is None else embedded_size(path, start) or 0
                digest.update(b"%d " % size)
                for piece in range(PIECES):
                    file.seek(start + piece * max(0, size - PIECE_BYTES) // (PIECES - 1))
                    digest.update(file.read(min(size, PIECE_BYTES)))
        except OSError:
            return None
    return digest.hexdigest()[:16]
