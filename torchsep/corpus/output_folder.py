"""A run's hold on its output folder: what it may replace there, the settings in run.json, and the lists."""

import hashlib
import json
import os
import re
import shutil
import sqlite3
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

import torchsep
from torchsep.corpus.commands import command_of
from torchsep.corpus.inputs import RUN, Inputs
from torchsep.corpus.job import Job, Settings
from torchsep.corpus.sharing import locked
from torchsep.errors import InputError, InputWarning
from torchsep.io.audio.recording import Recording
from torchsep.io.lists.turns import TEXT
from torchsep.io.outputs.atomic import (
    JOURNAL,
    identity,
    lands_on_input,
    make_in_shared_folder,
    not_ours,
    refuse_inputs,
    replaceable,
    staged_file,
)
from torchsep.io.outputs.index import AUDIO_LISTS, KALDI_LISTS, list_digest, own_lists, results_below, write_index
from torchsep.io.outputs.results import RESULT, own_files, read_json, write_json

_WORD = re.compile(r"""'([^']+)'|"([^"]+)"|([^\s'"|;&<>()=]+)""")

NEW_LISTS = ".lists.partial"

OUTDATED = ".outdated"


def refuse_inputs_in_results(root: Path, inputs: Inputs, job: Job) -> None:
    """For a run that overwrites. One recording's result may be another's input, in any shard."""
    recordings, certain = replace(inputs, shard=(0, 1)), job.certain_files()

    @lru_cache(256)
    def replaced_in(folder: Path) -> set[str]:
        with suppress(InputError, OSError, ValueError):  # such a folder is not written to
            if (folder / RESULT).exists() or (folder / JOURNAL).exists():
                return certain | replaceable(folder, own_files(folder).__contains__)
        return certain

    with closing(sqlite3.connect("")) as database:
        database.execute("create table at_risk (folder primary key, path)")
        for path in chain(inputs.text_files(), _files_of(recordings)):
            real = Path(os.path.realpath(path)) if os.path.islink(path) else path  # noqa: PTH114
            if real.name in replaced_in(real.parent) and identity(real):
                row = str(identity(real.parent)), os.fsencode(path)
                database.execute("insert or ignore into at_risk values (?, ?)", row)
        for recording in recordings if database.total_changes else ():
            folder = str(identity(root / recording.name))
            for (found,) in database.execute("select path from at_risk where folder = ?", [folder]):
                raise lands_on_input(os.fsdecode(found))


def _files_of(recordings: Iterable[Recording]) -> Iterator[Path]:
    """Any word of a shell command may name one."""
    for part in (part for recording in recordings for part in recording.parts):
        if part.is_command:
            yield from (Path(part.directory or "", "".join(word)) for word in _WORD.findall(part.path))
        else:
            yield Path(part.path)


def claim(root: Path, job: Job, read: Iterable[Path]) -> None:
    """Record the settings, which bind a rerun once there is a result. No list may land on a file of `read`."""
    with _only_writer(root):
        stored = _read_run(root)
        ours, wanted = own_lists(root, stored), _wanted(job, stored)
        refuse_inputs((root / name for name in (*wanted, *ours)), read)
        is_changed = stored is not None and bool(job.settings.changes(stored))
        if is_changed and not job.overwrite:
            for _, result in results_below(root):
                job.settings.check_same(result, root)
        lists = _writable(root, job, ours, stored)
        for name in wanted:
            if name not in lists:
                warnings.warn(f"{root / name} was not written by torchsep, and is left as it is", InputWarning, 2)
        if is_changed and ours:  # even if this run is broken off, no list may name the old results
            _write_lists(root, job.settings, lists, ours)
        elif stored is None or is_changed:
            _record(root, job.settings, lists, {})


def update_lists(root: Path, job: Job) -> None:
    """List every result below `root` that has these settings and is up to date, whichever run or shard wrote it."""
    with _only_writer(root):
        ours = own_lists(root, stored := _read_run(root))
        _write_lists(root, job.settings, _writable(root, job, ours, stored), ours)


def _only_writer(root: Path) -> AbstractContextManager[None]:
    return locked(root, "lists", "lists".__eq__, waits=True)


def _read_run(root: Path) -> dict[str, Any] | None:
    stored = read_json(root / RUN)
    if (root / RUN).is_symlink() or (stored is not None and not isinstance(stored.get("settings"), dict)):
        raise not_ours(root / RUN)
    return stored


def _wanted(job: Job, stored: Mapping[str, Any] | None) -> tuple[str, ...]:
    """The lists of this run. Kaldi's come with the words, and stay when only the separation is run again."""
    had_words = stored is not None and not job.settings.changes(stored) and TEXT in stored.get("lists", ())
    words = KALDI_LISTS if job.transcription is not None or had_words else ()
    return tuple(dict.fromkeys((*command_of(job.settings).lists(job.settings), *words)))


def _writable(root: Path, job: Job, ours: Mapping[str, Any], stored: Mapping[str, Any] | None) -> list[str]:
    """Another's list is never replaced. That is an error, unless the run can do without it."""
    wanted = _wanted(job, stored)
    foreign = [name for name in wanted if name not in ours and os.path.lexists(root / name)]
    for name in foreign:
        if name in AUDIO_LISTS or job.settings.lists_turns or job.transcription is not None:
            if name in (stored or {}).get("list_digests", ()):
                raise InputError(f"{root / name} was changed since torchsep wrote it; move it, or choose another place")
            raise not_ours(root / name)
    return [name for name in wanted if name not in foreign]


def _write_lists(root: Path, settings: Settings, lists: Sequence[str], ours: Mapping[str, str | None]) -> None:
    """While the lists are exchanged, the old and the new are both on record, so a break makes neither a stranger."""
    staged, outdated = root / NEW_LISTS, Outdated(root)
    current = ((name, own) for name, own in results_below(root) if not settings.changes(own) and name not in outdated)
    try:
        write_index(root, current, lists, staged)
        new = {name: [list_digest(staged / name)] for name in lists}
        _record(root, settings, lists, new | {name: [digest, *new.get(name, ())] for name, digest in ours.items()})
        for name in ours.keys() - lists:
            (root / name).unlink()
        for name in lists:
            (staged / name).replace(root / name)
        _record(root, settings, lists, new)
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def _record(root: Path, settings: Settings, lists: Sequence[str], digests: Mapping[str, Any]) -> None:
    with staged_file(root / RUN) as temporary:
        write_json(temporary, {"settings": settings.as_json(), "lists": lists, "list_digests": digests})


@contextmanager
def overwriting(root: Path, job: Job, shard: tuple[int, int]) -> Iterator[Job]:
    """A mark stays until the run has ended, so that the same command with --overwrite can carry on after a break."""
    mark = root / ".overwriting.{}-of-{}".format(*shard)
    command = json.dumps(
        [torchsep.__version__, job.settings.as_json(), job.transcription and job.transcription.settings]
    )
    if job.overwrite and not (mark.exists() and mark.read_text() == command):
        with staged_file(mark) as temporary:
            temporary.write_text(command)
    # The file system's own clock stamps both the mark and the results.
    yield replace(job, overwriting_since_ns=mark.stat().st_mtime_ns) if job.overwrite else job
    mark.unlink(missing_ok=True)


class Outdated:
    """Marks the results that a rerun found out of date and did not replace, which keeps them out of the lists."""

    def __init__(self, root: Path) -> None:
        self.folder = root / OUTDATED
        self.has_any = self.folder.exists()

    def __contains__(self, name: str) -> bool:
        return self.has_any and self._mark(name).exists()

    def set(self, name: str, is_outdated: bool) -> bool:
        """Returns whether that changes the lists."""
        if is_outdated == (name in self):
            return False
        if is_outdated:
            make_in_shared_folder(self._mark(name), Path.touch)
            self.has_any = True
        else:
            self._mark(name).unlink()
            with suppress(OSError):
                self.folder.rmdir()
        return True

    def _mark(self, name: str) -> Path:
        return self.folder / hashlib.sha256(os.fsencode(name)).hexdigest()[:32]
