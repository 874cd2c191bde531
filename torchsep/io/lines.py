"""Users' lists, plain or gzipped, a line at a time."""

import gzip
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from torchsep.errors import InputError
from torchsep.text import as_text

LONGEST_LINE = 2**20


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    try:
        stream = cast(IO[bytes], gzip.open(path)) if path.suffix.lower() == ".gz" else path.open("rb")  # noqa: SIM115
        with stream, as_text(stream) as text:
            for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1):
                if len(line) == LONGEST_LINE:
                    raise InputError(f"{path}, line {number} is too long for a list of recordings")
                # Lists that were joined with cat keep their byte-order marks.
                if (line := line.strip("\ufeff\x1a").strip()) and not line.startswith("#"):
                    yield number, line
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
