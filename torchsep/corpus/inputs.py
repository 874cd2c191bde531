"""The command's inputs as a stream of recordings, each with a folder name of its own."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import count, islice
from pathlib import Path

from torchsep.errors import InputError
from torchsep.io.folders import from_files, from_folder
from torchsep.io.index import INDEX_FILES
from torchsep.io.manifests import from_manifest, is_manifest
from torchsep.io.names import as_id, folder_name
from torchsep.io.recording import Recording
from torchsep.io.results import RESULT

RUN, FAILURES = "run.json", "failures"


@dataclass(frozen=True)
class Inputs:
    """Can be iterated again and again, always in the same order. Names seen so far are kept on disk."""

    paths: tuple[Path, ...]
    output: Path | None = None
    merge: bool | None = None
    allow_commands: bool = False
    shard: tuple[int, int] = (0, 1)

    def __iter__(self) -> Iterator[Recording]:
        index, shards = self.shard
        return islice(self._named(), index, None, shards)

    @property
    def is_corpus(self) -> bool:
        """More than one recording's files."""
        lists = any(path.is_dir() or is_manifest(path) for path in self.paths)
        return lists or self.shard[1] > 1 or len(list(islice(self, 2))) > 1

    def _named(self) -> Iterator[Recording]:
        with closing(sqlite3.connect("", check_same_thread=False)) as names:
            names.execute("create table names (name text primary key) without rowid")

            def claim(name: str) -> bool:
                # Some file systems ignore case.
                return names.execute("insert or ignore into names values (?)", [as_id(name).casefold()]).rowcount > 0

            for reserved in (RUN, *INDEX_FILES, f"{FAILURES}.jsonl", RESULT):
                claim(reserved)
            for recording in self._listed():
                name = "/".join(map(folder_name, recording.name.split("/")))
                candidates = (name if copy == 1 else f"{name}-{copy}" for copy in count(1))
                yield replace(recording, name=next(filter(claim, candidates)))

    def _listed(self) -> Iterator[Recording]:
        paths = list(dict.fromkeys(self.paths))
        folders = [path for path in paths if path.is_dir()]
        lists = [path for path in paths if path not in folders and is_manifest(path)]
        yield from from_files([path for path in paths if path not in folders and path not in lists], self.merge)
        for path in lists:
            yield from from_manifest(path, self.allow_commands)
        for folder in folders:
            if self.output is not None and folder.resolve() == self.output.resolve():
                raise InputError(f"{folder} is both input and output; give the results a folder of their own")
            yield from from_folder(
                folder, folder.resolve().name if len(paths) > 1 else "", bool(self.merge), self.output
            )
