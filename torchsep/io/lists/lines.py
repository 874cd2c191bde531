"""Users' lists, plain or gzipped: a line or a record at a time."""

import gzip
import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, cast

from torchsep.errors import InputError
from torchsep.text import as_text

LONGEST_LINE = 2**26  # a Lhotse cut may hold the words of a whole meeting
LHOTSE_SUFFIXES = (".jsonl", ".json", ".yaml", ".yml")
MALFORMED = (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError)


def suffix_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """With their numbers, and without blank lines and comments."""
    with _open(path) as text:
        for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1):
            if len(line) == LONGEST_LINE:
                raise InputError(f"{path}, line {number} is too long for a list")
            # Lists that were joined with cat keep their byte-order marks.
            if (line := line.strip("\ufeff\x1a").strip()) and not line.startswith("#"):
                yield number, line


def read_records(path: Path) -> Iterator[tuple[str, Any]]:
    """Each line or entry with its place, such as "line 3". `as_record` decodes it."""
    if suffix_of(path) not in (".json", ".yaml", ".yml"):
        yield from ((f"line {number}", line) for number, line in read_lines(path))
        return
    with _open(path) as file:
        text = file.read().strip("\ufeff\x1a")
    try:
        entries = json.loads(text) if suffix_of(path) == ".json" else _load_yaml(text)
    except MALFORMED as error:
        raise InputError(f"cannot read {path}: {' '.join(str(error).split())}") from None
    if not isinstance(entries, list):
        raise InputError(f"{path} is no Lhotse manifest, which would be a list of recordings, supervisions or cuts")
    yield from ((f"entry {number}", entry) for number, entry in enumerate(entries, 1))


def _load_yaml(text: str) -> Any:
    import yaml  # a stock PyTorch image lacks it, and audio files must be processed there

    try:
        return yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except yaml.YAMLError as error:
        raise ValueError(error) from None


def as_record(entry: Any) -> dict[str, Any]:
    record = json.loads(entry) if isinstance(entry, str) else entry
    if not isinstance(record, dict):
        raise ValueError(f"expected a record with an id, not {str(entry)[:60]!r}")
    return record


def cut_channels(cut: dict[str, Any]) -> tuple[int, ...]:
    """One channel cannot be separated, so a cut of one names none, and stands for all of its recording's."""
    channels = cut.get("channel")
    return tuple(sorted(map(int, channels))) if isinstance(channels, list) and len(channels) > 1 else ()


@contextmanager
def _open(path: Path) -> Iterator[IO[str]]:
    try:
        stream = cast(IO[bytes], gzip.open(path)) if path.suffix.lower() == ".gz" else path.open("rb")  # noqa: SIM115
        with stream, as_text(stream) as text:
            yield text
    except (OSError, EOFError, UnicodeError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
