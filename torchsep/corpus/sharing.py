"""Several processes on one output folder: which may run together, and which shard writes the index."""

import hashlib
import json
import os
import random
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count, takewhile
from pathlib import Path

from filelock import FileLock, Timeout

from torchsep.corpus.inputs import Inputs
from torchsep.corpus.job import Settings
from torchsep.errors import InputError
from torchsep.io.outputs.atomic import make_in_shared_folder, staged_file
from torchsep.io.outputs.index import RESULTS

LOCKS, SHARDS = ".locks", ".shards"
TRIES, FIRST_PAUSE_S, LONGEST_PAUSE_S = 5, 0.01, 2.0

_pauses = random.SystemRandom()  # processes that were seeded alike must not pause alike


@contextmanager
def admitted(root: Path, inputs: Inputs, settings: Settings, writes_lists: bool) -> Iterator[None]:
    """The shards of one run go together, and so do single recordings of different names. All else goes alone."""
    if writes_lists:
        team, member = _short(json.dumps([inputs.shard[1], settings.as_json()])), str(inputs.shard[0])
    else:
        team, member = "single", _short(next(iter(inputs)).name.casefold())
    role = f"run-{team}-{member}"

    def excludes(other: str) -> bool:
        return other == role or (other.startswith("run-") and not other.startswith(f"run-{team}-"))

    made = list(takewhile(lambda folder: not folder.exists(), (root, *root.parents)))
    try:
        with locked(root, role, excludes):
            yield
    finally:
        with suppress(OSError):  # a run that wrote nothing leaves no folder
            for folder in made:
                folder.rmdir()


def _short(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:12]


@contextmanager
def locked(root: Path, role: str, excludes: Callable[[str], bool], waits: bool = False) -> Iterator[None]:
    """Hold `role` in `root`, unless a living process holds one that it excludes.

    Each holder locks a file of its own before it looks at the others', so of two rivals at least one sees the other.
    The system releases a dead process's lock, and no name is used twice, which makes it safe to delete the files.
    """
    for attempt in count(1):
        with _own_lock(root / LOCKS / f"{role}.{uuid.uuid4().hex}") as own:
            others = (path for path in own.parent.iterdir() if path != own and excludes(path.stem))
            if (rival := next(filter(_is_held, others), None)) is None and own.exists():
                yield
                return
        if rival is not None and attempt >= TRIES and not waits:
            raise InputError(f"another run is writing to {root} (it holds {rival}); wait for it, or use another folder")
        time.sleep(_pauses.uniform(0, min(FIRST_PAUSE_S * 2 ** min(attempt, 10), LONGEST_PAUSE_S)))


@contextmanager
def _own_lock(path: Path) -> Iterator[Path]:
    lock = FileLock(path, thread_local=False)
    try:
        make_in_shared_folder(path, lambda _: lock.acquire())
        yield path
    finally:
        lock.release()
        with suppress(OSError):
            path.unlink(missing_ok=True)
            path.parent.rmdir()


def _is_held(path: Path) -> bool:
    try:
        with FileLock(path, timeout=0), suppress(OSError):
            path.unlink()
    except (Timeout, PermissionError):
        return True
    return False


class Shard:
    """The last to finish writes the index and clears the marks. One that is rerun alone updates the index."""

    def __init__(self, root: Path, index: int, shards: int) -> None:
        self.root, self.marks, self.is_alone = root, root / SHARDS, shards == 1
        self.finished = [self.marks / f"{other}-of-{shards}" for other in range(shards)]
        self.running = [mark.with_suffix(".running") for mark in self.finished]
        self.index = index

    def begin(self) -> None:
        if self.is_alone:
            return
        self.marks.mkdir(exist_ok=True)
        if self.running[self.index].exists():  # it was broken off, and may have left results
            self._write("changed", uuid.uuid4().hex)
        self.running[self.index].touch()
        self.finished[self.index].unlink(missing_ok=True)

    def end(self, has_added: bool, write_index: Callable[[], None]) -> None:
        """Each shard leaves its marks before it looks, so the last to finish sees them all."""
        if self.is_alone:
            return write_index()
        if has_added:
            self._write("changed", uuid.uuid4().hex)
        self.finished[self.index].touch()
        self.running[self.index].unlink(missing_ok=True)
        is_last = all(mark.exists() for mark in self.finished)
        is_stale = (self.root / RESULTS).exists() and self._read("changed") != self._read("indexed")
        if not is_last and (not is_stale or any(mark.exists() for mark in self.running)):
            return None
        indexed = None
        # If another shard added something meanwhile, its newer index may just have been replaced by this one.
        while indexed != (indexed := self._read("changed")):
            write_index()
        self._write("indexed", indexed)
        for mark in self.finished if is_last else ():
            mark.unlink(missing_ok=True)

    def _read(self, name: str) -> str:
        return (self.marks / name).read_text() if (self.marks / name).exists() else ""

    def _write(self, name: str, text: str) -> None:
        with staged_file(self.marks / name) as temporary:
            temporary.write_text(text)
