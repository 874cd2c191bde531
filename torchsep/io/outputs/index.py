"""The lists of an output folder's results, for the next tool, and how they are told from a user's own."""

import gzip
import hashlib
import json
import os
import re
import sqlite3
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import closing
from itertools import groupby
from pathlib import Path
from typing import Any

from torchsep.errors import InputError
from torchsep.io.lists.names import as_id, first_free
from torchsep.io.lists.turns import DETAILS, SEGMENTS, TEXT, UTT2SPK
from torchsep.io.outputs.atomic import staged_file
from torchsep.io.outputs.results import RESULT, clip_samples, found_turns, read_result, turns_of

RESULTS, WAV_SCP, RECORDINGS = AUDIO_LISTS = ("results.jsonl", "wav.scp", "recordings.jsonl.gz")
SUPERVISIONS, SPK2UTT = "supervisions.jsonl.gz", "spk2utt"
KALDI_LISTS = (SEGMENTS, UTT2SPK, SPK2UTT, TEXT)
ALL_LISTS = (*AUDIO_LISTS, SUPERVISIONS, *KALDI_LISTS)

Entry = dict[str, Any]

FAILURE_KEYS = {"name", "input", "error"}


def write_index(root: Path, results: Iterable[tuple[str, Entry]], lists: Collection[str], folder: Path) -> None:
    """List the `results`, with their names below `root`, in the files `lists` of `folder`."""
    with closing(sqlite3.connect("")) as database:
        real = root.resolve()
        recordings, supervisions = _Table(database, "recordings"), _Table(database, "supervisions")

        def listed() -> Iterator[str]:
            for name, result in results:
                _add(real / name, result.get("id", as_id(name)), result, recordings, supervisions)
                yield json.dumps({"name": name, **result})

        _write(folder / RESULTS, listed())
        for name, lines in _lines(recordings, supervisions).items():
            if name in lists:
                _write(folder / name, lines)


class _Table:
    """Kaldi needs its tables in byte order, and a temporary database sorts them on disk."""

    def __init__(self, database: sqlite3.Connection, name: str) -> None:
        self.database, self.name = database, name
        database.execute(f"create table {name} (id blob primary key, speaker blob, entry text) without rowid")

    def add(self, entry: Entry, owner: str) -> str:
        """Returns the entry's id. One that another recording has taken gets its `owner` appended."""

        def insert(key: str) -> bool:
            row = as_id(key).encode(), as_id(entry.get("speaker", "")).encode(), json.dumps(entry | {"id": key})
            return self.database.execute(f"insert or ignore into {self.name} values (?, ?, ?)", row).rowcount > 0

        return entry["id"] if insert(entry["id"]) else first_free(f"{entry['id']}-{as_id(owner)}", insert)

    def in_order(self, columns: str) -> Iterator[Entry]:
        for (entry,) in self.database.execute(f"select entry from {self.name} order by {columns}"):
            yield json.loads(entry)

    def __iter__(self) -> Iterator[Entry]:
        return self.in_order("id")


def _lines(recordings: _Table, supervisions: _Table) -> dict[str, Iterable[str]]:
    def words(*ids: str) -> str:
        return " ".join(map(as_id, ids))

    by_speaker = groupby(supervisions.in_order("speaker, id"), lambda entry: entry["speaker"])
    return {
        WAV_SCP: (f"{words(r['id'])} {r['sources'][0]['source']}" for r in recordings),
        RECORDINGS: map(json.dumps, recordings),
        SUPERVISIONS: map(json.dumps, supervisions),
        SEGMENTS: (
            f"{words(s['id'], s['recording_id'])} {s['start']:.6f} {s['start'] + s['duration']:.6f}"
            for s in supervisions
        ),
        UTT2SPK: (words(s["id"], s["speaker"]) for s in supervisions),
        SPK2UTT: (words(speaker, *(s["id"] for s in own)) for speaker, own in by_speaker),
        # Lhotse reads no Kaldi folder without it, so it is written even where there are no words.
        TEXT: (" ".join([as_id(s["id"]), *str(s.get("text", "")).split()]) for s in supervisions),
    }


def _write(path: Path, lines: Iterable[str]) -> None:
    encoded = (f"{line}\n".encode(errors="surrogateescape") for line in lines)
    with staged_file(path) as temporary, temporary.open("wb") as file:
        if path.suffix != ".gz":
            file.writelines(encoded)
            return
        with gzip.GzipFile("", "wb", fileobj=file, mtime=0) as packed:
            packed.writelines(encoded)


def results_below(root: Path) -> Iterator[tuple[str, Entry]]:
    for folder, subfolders, files in os.walk(root):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        try:
            result = read_result(Path(folder)) if RESULT in files else None
        except InputError:
            continue
        if result is not None:
            yield Path(folder).relative_to(root).as_posix(), result


def _add(folder: Path, owner: str, result: Entry, recordings: _Table, supervisions: _Table) -> None:
    rate = result["sample_rate"]

    def add_audio(key: str, file: str, samples: int = result["num_samples"], channels: int = 1) -> str:
        numbers = list(range(channels))
        sources = [{"type": "file", "channels": numbers, "source": str(folder / file)}]
        sizes = {"sampling_rate": rate, "num_samples": samples, "duration": samples / rate}
        return recordings.add({"id": key, "sources": sources, **sizes, "channel_ids": numbers}, owner)

    def add_turn(turn: Entry, heard: Entry, recording: str, start_s: float, duration_s: float) -> None:
        place = {"recording_id": recording, "start": start_s, "duration": duration_s, "channel": 0}
        supervisions.add({"id": turn["id"], **place, **_said(turn, heard)}, owner)

    if "file" in result:
        add_audio(owner, result["file"], channels=len(result["channels"]))
    for index, source in enumerate(result.get("sources", ())):
        if "file" in source:
            track = add_audio(f"{owner}-{Path(source['file']).stem}", source["file"])
            given = [turn for turn in result.get("turns", ()) if turn["speaker"] == source["speaker"]]
            turns = given or [turn.as_json() for turn in found_turns(owner, index, source)]
            for turn, heard in zip(turns, turns_of(source), strict=True):
                add_turn(turn, heard, track, turn["start_s"], round(turn["end_s"] - turn["start_s"], 6))
        elif "clips" in result:
            clips = [clip for clip in result["clips"] if clip["speaker"] == source["speaker"]]
            for clip, heard in zip(clips, turns_of(source), strict=True):
                samples = len(clip_samples(clip, rate))
                add_turn(clip, heard, add_audio(clip["id"], clip["file"], samples), 0.0, samples / rate)


def _said(turn: Entry, heard: Entry) -> Entry:
    """What came with the `turn`, and what we `heard` in it. Recognised words move a given text to the custom fields."""
    said, custom = {key: turn[key] for key in ("speaker", *DETAILS) if key in turn}, {}
    if heard.get("snr_db") is not None:
        custom["snr_db"] = heard["snr_db"]
    if "words" in heard:
        custom |= {"given_text": said["text"]} if "text" in said else {}
        said["text"] = heard["words"]
    return said | {"custom": {**said.get("custom", {}), **custom}} if custom else said


def list_digest(path: Path) -> str | None:
    """Of the text without its folders, so that a moved output stays ours when its paths are mended."""
    digest = hashlib.sha256()
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            while text := b"".join(file.readlines(2**20)):
                digest.update(re.sub(rb"/[^\n\"]*/", b"", text) if path.name in AUDIO_LISTS else text)
    except (OSError, EOFError, zlib.error):
        return None
    return digest.hexdigest()[:16]


def own_lists(root: Path, run: Mapping[str, Any] | None) -> dict[str, str | None]:
    """The lists in `root` that are as its run.json records them, with their digests."""
    if run is None:
        return {}
    # Older runs recorded only the names, and the oldest always wrote the same three.
    recorded = run.get("list_digests", dict.fromkeys(run.get("lists", AUDIO_LISTS)))
    paths = (root / name for name in ALL_LISTS if name in recorded)
    there = (path for path in paths if path.is_file() and not path.is_symlink())
    found = {path.name: list_digest(path) for path in there}
    return {name: digest for name, digest in found.items() if recorded[name] is None or digest in recorded[name]}


def is_failure_log(path: Path) -> bool:
    """Ours is its own record: it begins with one of our entries, or is empty where that could not be written."""
    try:
        with path.open("rb") as file:
            line = file.readline(2**24)
        return not path.is_symlink() and (not line or json.loads(line).keys() == FAILURE_KEYS)
    except (OSError, ValueError, AttributeError):
        return False
