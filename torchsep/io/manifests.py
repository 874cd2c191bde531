"""Recordings from a Kaldi wav.scp or a Lhotse manifest, read a line at a time."""

import json
import shlex
from collections.abc import Iterator
from pathlib import Path

from torchsep.io.lines import read_lines
from torchsep.io.recording import Part, Recording


def is_manifest(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith((".scp", ".jsonl"))


def from_manifest(path: Path, allow_commands: bool) -> Iterator[Recording]:
    """A line that cannot be used becomes a recording with a `problem`, so that the rest go on."""
    parse = _parse_scp if ".scp" in path.name.lower() else _parse_lhotse
    for number, line in read_lines(path):
        try:
            name, parts = parse(line, path.parent)
            problem = None
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
            name, parts = f"line-{number}", ()
            cause = f"{error} is missing; is this a manifest of recordings?" if isinstance(error, KeyError) else error
            problem = f"{path}, line {number}: {cause}"
        if not allow_commands and any(part.is_command for part in parts):
            problem = f"{path}, line {number}: this is a shell command; pass --allow-commands if you trust the list"
        # An id is one name, never a path.
        yield Recording(name.replace("/", "%2F"), parts, problem)


def _parse_scp(line: str, folder: Path) -> tuple[str, tuple[Part, ...]]:
    name, *others = line.split(maxsplit=1)
    if not others:
        raise ValueError(f"expected an id and a path, not {line[:60]!r}")
    rest = others[0]
    if rest.endswith("|"):
        return name, (Part(rest[:-1].strip(), is_command=True),)
    words = shlex.split(rest) if rest[0] in "\"'" else rest.split()
    # Several words are a file for each microphone, unless together they are one file's name.
    if len(words) > 1 and _exists(_locate(rest, folder)):
        words = [rest]
    return name, tuple(Part(str(_locate(word, folder))) for word in words)


def _parse_lhotse(line: str, folder: Path) -> tuple[str, tuple[Part, ...]]:
    entry = json.loads(line)
    if entry.get("transforms"):
        raise ValueError("recordings with transforms are not supported; save their audio first")
    parts = []
    for source in entry["sources"]:
        kind, channels = source["type"], tuple(int(channel) for channel in source["channels"])
        if kind not in ("file", "command"):
            raise ValueError(f"sources of type {kind!r} are not supported, only 'file' and 'command'")
        text = str(source["source"] if kind == "command" else _locate(source["source"], folder))
        parts.append(Part(text, kind == "command", channels))
    if not parts:
        raise ValueError("the recording has no sources")
    return str(entry["id"]), tuple(parts)


def _locate(text: str, folder: Path) -> Path:
    """Relative to the working directory, as in Kaldi and Lhotse, or failing that to the list."""
    if "\0" in text:
        raise ValueError("the path holds a NUL character")
    path = Path(text)
    if not path.is_absolute() and not _exists(path) and _exists(folder / path):
        path = folder / path
    return path.absolute()


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False
