"""Users' ids as names of files, and as words in tables."""

import hashlib
import re
from collections.abc import Callable
from itertools import count
from urllib.parse import quote

LONGEST_NAME_BYTES = 200


def as_id(name: str) -> str:
    """A recording's name as one word, as Kaldi's tables and RTTM need it."""
    return re.sub(r"[\s\ud800-\udfff]", lambda match: quote(match[0], errors="surrogateescape"), name)


def first_free(name: str, is_free: Callable[[str], bool]) -> str:
    """The first of `name`, `name-2`, `name-3` and so on that is free."""
    return next(filter(is_free, (name if copy == 1 else f"{name}-{copy}" for copy in count(1))))


def file_name(name: str) -> str:
    """The stem of a file's name, in one word."""
    return portable_name(as_id(name))


def portable_name(name: str) -> str:
    """A `folder_name` that is valid on Windows too."""
    name = re.sub(r'[/<>:"|?*]|[. ]$', lambda match: f"%{ord(match[0]):02X}", name)
    is_device = re.fullmatch(r"(?i)(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", name)
    return folder_name(f"_{name}" if is_device else name)


def folder_name(name: str) -> str:
    """One visible folder name that stays where it is put."""
    name = re.sub(r"^\.|[\x00-\x1f\x7f\\\x85\u2028\u2029]|^[A-Za-z]:", lambda m: quote(m[0]).replace(".", "%2E"), name)
    name = re.sub(r"[\ud800-\udfff]", lambda m: quote(m[0], errors="surrogatepass"), name)
    if len(encoded := name.encode()) > LONGEST_NAME_BYTES:
        return (
            f"{encoded[: LONGEST_NAME_BYTES - 17].decode(errors='ignore')}-{hashlib.sha256(encoded).hexdigest()[:16]}"
        )
    return name or "_"
