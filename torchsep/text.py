"""The one place where users' text files are decoded."""

import codecs
import io
from typing import IO

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def as_text(stream: IO[bytes]) -> io.TextIOWrapper:
    """Decode a seekable stream by its byte-order mark, else as UTF-8, with any line ending.

    Bytes of other code pages pass through as they do in file names, so paths still open.
    """
    head = stream.read(4)
    stream.seek(0)
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and head[:2].count(0) == 1:
        encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
    return io.TextIOWrapper(stream, encoding, errors="surrogateescape" if encoding == "utf-8-sig" else "replace")


def decode(data: bytes) -> str:
    return as_text(io.BytesIO(data)).read()
