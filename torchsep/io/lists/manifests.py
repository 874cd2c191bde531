"""Recordings from a Kaldi wav.scp, or from Lhotse's recordings or cuts."""

import pickle
import re
import shlex
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

from torchsep.errors import InputError
from torchsep.io.audio.recording import Part, Recording
from torchsep.io.lists.lines import LHOTSE_SUFFIXES, MALFORMED, as_record, cut_channels, read_records, suffix_of
from torchsep.io.lists.turns import Stretch

SLACK_S = 0.001  # manifests round their times


def is_manifest(path: Path) -> bool:
    return suffix_of(path) in (".scp", *LHOTSE_SUFFIXES)


def holds_cuts(path: Path) -> bool:
    return _is_cut(_first_record(path))


def _is_cut(record: dict[str, Any]) -> bool:
    return "supervisions" in record or "tracks" in record


def _first_record(path: Path) -> dict[str, Any]:
    try:
        return as_record(next(read_records(path))[1]) if suffix_of(path) in LHOTSE_SUFFIXES else {}
    except (*MALFORMED, StopIteration):
        return {}  # reported when the list is read


def _check_kind(path: Path) -> None:
    """A manifest of the wrong kind gets one error, and not one for each line."""
    first = _first_record(path)
    if "recording_id" in first and "sources" not in first:
        raise InputError(f"{path} holds supervisions; give the recordings as the input, and this file as --turns")
    if _is_cut(first) and "recording" not in first:
        raise InputError(f"{path} holds mixed cuts, or cuts with no recording; save their audio first")


def from_manifest(path: Path, allow_commands: bool, joins_cuts: bool = False) -> Iterator[Recording]:
    """With `joins_cuts`, a recording's cuts are one input under its id. Else a cut of a part goes by its own."""
    _check_kind(path)
    listed = _entries(path, allow_commands, joins_cuts)
    return _joined_cuts(listed) if holds_cuts(path) else listed


def _entries(path: Path, allow_commands: bool, joins_cuts: bool) -> Iterator[Recording]:
    """A line that cannot be used becomes a recording with a `problem`, so that the rest go on."""
    parse = _parse_scp if suffix_of(path) == ".scp" else partial(_parse_lhotse, joins_cuts=joins_cuts)
    for place, entry in read_records(path):
        try:
            recording = parse(entry, path.parent)
        except MALFORMED as error:
            cause = f"{error} is missing; is this a manifest of recordings?" if isinstance(error, KeyError) else error
            recording = Recording(place.replace(" ", "-"), (), f"{path}, {place}: {cause}")
        if not allow_commands and any(part.is_command for part in recording.parts):
            problem = f"{path}, {place}: this is a shell command; pass --allow-commands if you trust the list"
            recording = replace(recording, problem=problem)
        yield recording


def _listed(name: str, parts: tuple[Part, ...]) -> Recording:
    # An id is one name, never a path.
    return Recording(name.replace("/", "%2F"), parts, id=name)


def _parse_scp(line: str, folder: Path) -> Recording:
    name, *others = line.split(maxsplit=1)
    if not others:
        raise ValueError(f"expected an id and a path, not {line[:60]!r}")
    rest = others[0]
    if rest.endswith("|"):
        return _listed(name, (Part(rest[:-1].strip(), is_command=True, directory=str(Path.cwd())),))
    words = shlex.split(rest) if rest[0] in "\"'" else rest.split()
    # Several words are a file for each microphone, unless together they are one file's name.
    if len(words) > 1 and _exists(_locate(rest, folder)):
        words = [rest]
    return _listed(name, tuple(_file_or_entry(word, folder) for word in words))


def _file_or_entry(text: str, folder: Path) -> Part:
    """`file.ark:1234` is the WAV file that begins at that byte."""
    if (entry := re.fullmatch(r"(.+):([0-9]{1,18})", text)) and not _exists(_locate(text, folder)):
        return Part(str(_locate(entry[1], folder)), offset=int(entry[2]))
    return Part(str(_locate(text, folder)))


def _parse_lhotse(line: Any, folder: Path, joins_cuts: bool) -> Recording:
    entry = as_record(line)
    if "tracks" in entry:
        raise ValueError("mixed cuts are not supported; save their audio first")
    if not _is_cut(entry):
        return _listed(str(entry["id"]), _parts(entry, folder))
    recording, stretches_s = entry["recording"], _stretches_of(entry)
    name = entry["id"] if stretches_s and not joins_cuts else recording["id"]
    return replace(_listed(str(name), _parts(recording, folder)), channels=cut_channels(entry), stretches_s=stretches_s)


def _parts(entry: dict[str, Any], folder: Path) -> tuple[Part, ...]:
    if entry.get("transforms"):
        raise ValueError("recordings with transforms are not supported; save their audio first")
    parts = []
    for source in entry["sources"]:
        kind, channels = source["type"], tuple(int(channel) for channel in source["channels"])
        if kind not in ("file", "command"):
            raise ValueError(f"sources of type {kind!r} are not supported, only 'file' and 'command'")
        text = str(source["source"] if kind == "command" else _locate(source["source"], folder))
        parts.append(Part(text, kind == "command", channels, directory=str(Path.cwd())))
    if not parts:
        raise ValueError("the recording has no sources")
    return tuple(parts)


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


def _stretches_of(cut: dict[str, Any]) -> tuple[Stretch, ...]:
    """Empty for a cut of the whole recording."""
    start_s, duration_s = float(cut["start"]), float(cut["duration"])
    if not (0 <= start_s < float("inf") and 0 < duration_s < float("inf")):
        raise ValueError(f"a cut cannot start at {start_s:g} s and last {duration_s:g} s")
    is_whole = start_s == 0 and duration_s + SLACK_S >= float(cut["recording"].get("duration", "inf"))
    return () if is_whole else ((round(start_s, 6), round(start_s + duration_s, 6)),)


def _joined_cuts(listed: Iterable[Recording]) -> Iterator[Recording]:
    """Cuts with the same id, audio and channels become one input, in the first one's place. They are sorted on disk."""
    with closing(sqlite3.connect("", check_same_thread=False)) as database:
        database.execute("create table cuts (key, cut)")
        for place, cut in enumerate(listed):
            key = place if cut.channels is None else ascii((cut.id, cut.channels, cut.sources))
            database.execute("insert into cuts values (?, ?)", (key, pickle.dumps(cut)))
        rows = database.execute(
            "select min(rowid) over (partition by key) as first, cut from cuts order by first, rowid"
        )
        for _, own in groupby(rows, lambda row: row[0]):
            cuts = [pickle.loads(cut) for _, cut in own]
            is_whole = not all(cut.stretches_s for cut in cuts)
            yield replace(cuts[0], stretches_s=() if is_whole else _union(s for cut in cuts for s in cut.stretches_s))


def _union(stretches: Iterable[Stretch]) -> tuple[Stretch, ...]:
    union: list[Stretch] = []
    for start_s, end_s in sorted(stretches):
        if union and start_s <= union[-1][1] + SLACK_S:
            union[-1] = union[-1][0], max(end_s, union[-1][1])
        else:
            union.append((start_s, end_s))
    return tuple(union)
