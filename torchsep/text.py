"""The one place where users' text files are decoded."""

import io
from json import detect_encoding
from typing import IO


def as_text(stream: IO[bytes], errors: str = "surrogateescape") -> io.TextIOWrapper:
    """A seekable stream of UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and with any line ending.

    Bytes of other code pages pass through as they do in file names, so paths still open. Damaged UTF-16 raises
    a `UnicodeError` as it is read.
    """
    encoding = detect_encoding(stream.read(4))
    stream.seek(0)
    return io.TextIOWrapper(stream, encoding, errors)


def decode(data: bytes, errors: str = "surrogateescape") -> str:
    return as_text(io.BytesIO(data), errors).read()
