"""The lists of an output folder's results, for the next tool."""

import gzip
import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from torchsep.errors import InputError
from torchsep.io.atomic import staged_file
from torchsep.io.names import as_id
from torchsep.io.results import RESULT, read_json

RESULTS, WAV_SCP, LHOTSE = INDEX_FILES = ("results.jsonl", "wav.scp", "recordings.jsonl.gz")


def write_index(root: Path) -> None:
    """List every finished result below `root`, whichever run or shard wrote it."""
    # Kaldi needs its tables in byte order, and a temporary database sorts them on disk.
    with closing(sqlite3.connect("")) as tracks:
        tracks.execute("create table tracks (id text primary key, scp blob, manifest text) without rowid")
        with staged_file(root / RESULTS) as temporary, temporary.open("w", encoding="utf-8") as index:
            for name, result in _results(root):
                index.write(json.dumps({"name": name, **result}) + "\n")
                tracks.executemany("insert or ignore into tracks values (?, ?, ?)", _tracks(root, name, result))
        with staged_file(root / WAV_SCP) as temporary, temporary.open("wb") as scp:
            scp.writelines(line for (line,) in tracks.execute("select scp from tracks order by id"))
        with (
            staged_file(root / LHOTSE) as temporary,
            temporary.open("wb") as file,
            gzip.GzipFile("", "wb", fileobj=file, mtime=0) as manifest,
        ):
            for (line,) in tracks.execute("select manifest from tracks order by id"):
                manifest.write(line.encode())


def _results(root: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    for folder, subfolders, files in os.walk(root):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        try:
            result = read_json(Path(folder, RESULT)) if RESULT in files else None
        except InputError:
            continue
        if result is not None:
            yield Path(folder).relative_to(root).as_posix(), result


def _tracks(root: Path, name: str, result: dict[str, Any]) -> Iterator[tuple[str, bytes, str]]:
    for track in (entry for entry in (result, *result.get("sources", ())) if "file" in entry):
        whole = track is result
        key = as_id(name if whole else f"{name}-{Path(track['file']).stem}")
        path = str(root.resolve() / name / track["file"])
        channels = list(range(len(result["channels"]) if whole else 1))
        entry = {
            "id": key,
            "sources": [{"type": "file", "channels": channels, "source": path}],
            "sampling_rate": result["sample_rate"],
            "num_samples": result["num_samples"],
            "duration": result["num_samples"] / result["sample_rate"],
            "channel_ids": channels,
        }
        yield key, os.fsencode(f"{key} {path}\n"), json.dumps(entry) + "\n"
