"""The marks by which the shards of a run agree on who writes the index, and when."""

import uuid
from collections.abc import Callable
from pathlib import Path

from torchsep.io.outputs.atomic import staged_file
from torchsep.io.outputs.index import RESULTS

SHARDS = ".shards"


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
