"""The command's inputs as a stream of recordings, each with its turns and a folder name of its own."""

import json
import re
import sqlite3
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path

from torchsep.errors import InputError, InputWarning
from torchsep.io.audio.recording import Recording
from torchsep.io.lists.folders import from_files, from_folder
from torchsep.io.lists.manifests import from_manifest, holds_cuts, is_manifest
from torchsep.io.lists.names import as_id, first_free, folder_name, portable_name
from torchsep.io.lists.turns import (
    SEGMENTS,
    UTT2SPK,
    Turn,
    on_stretches,
    read_turns,
    speakers_of,
    turn_files,
    with_tables,
)
from torchsep.io.outputs.index import AUDIO_LISTS, SUPERVISIONS, WAV_SCP
from torchsep.io.outputs.results import RESULT
from torchsep.limits import MAX_SPEAKERS

NAMED = 5  # ids in a message

RUN, FAILURES = "run.json", "failures"


@dataclass(frozen=True)
class Inputs:
    """Can be iterated again and again, always in the same order. Names seen so far are kept on disk."""

    paths: tuple[Path, ...]
    output: Path | None = None
    merge: bool | None = None
    allow_commands: bool = False
    shard: tuple[int, int] = (0, 1)
    reserved: tuple[str, ...] = ()  # further names in the output folder that no recording may take
    turns: "TurnTable | None" = None
    array_file: Path | None = None

    def __iter__(self) -> Iterator[Recording]:
        index, shards = self.shard
        return islice(self._named(), index, None, shards)

    @cached_property
    def is_corpus(self) -> bool:
        """More than one recording's files."""
        lists = any(path.is_dir() or is_manifest(path) for path in self.paths)
        return lists or self.shard[1] > 1 or len(list(islice(self, 2))) > 1

    def with_turns(self, given: Sequence[Path]) -> "Inputs":
        """With the turns in `given`, or else with those that the inputs bring, if they bring any."""
        files = [file for path in given for file in turn_files(path)] or self._own_turns()
        if files and (table := TurnTable(files)):
            guided = replace(self, turns=table)
            table.match(guided._listed())
            return guided
        if given:
            raise InputError(f"there are no turns in {', '.join(map(str, given))}")
        return self

    def unused_turns(self) -> list[Path]:
        """The turns that lie with the inputs, where the run goes without any."""
        beside = (path.with_name(SEGMENTS) for path in self.paths if path.name == WAV_SCP)
        own = (path for path in self._own_turns() if path not in self.paths)  # cuts are followed as they are
        return [] if self.turns is not None else [*own, *filter(Path.is_file, beside)]

    def text_files(self) -> list[Path]:
        """All that the run reads beside audio: lists, turns and the array."""
        lists = (path / WAV_SCP if _is_kaldi_folder(path) else path for path in self.paths)
        turns = (path for file in (self.turns.files if self.turns is not None else ()) for path in with_tables(file))
        return [*filter(is_manifest, lists), *turns, *filter(None, [self.array_file])]

    def _own_turns(self) -> list[Path]:
        files = (path / SEGMENTS if _is_kaldi_folder(path) else path for path in self.paths)
        return [file for file in files if file.is_file() and (file not in self.paths or holds_cuts(file))]

    def _named(self) -> Iterator[Recording]:
        with closing(sqlite3.connect("", check_same_thread=False)) as names:
            names.execute("create table names (name text primary key) without rowid")

            def claim(name: str) -> bool:
                return names.execute("insert or ignore into names values (?)", [as_id(name)]).rowcount > 0

            def claim_folder(name: str) -> bool:
                return claim(name.casefold())  # some file systems ignore case

            for reserved in (RUN, *AUDIO_LISTS, SUPERVISIONS, f"{FAILURES}.jsonl", RESULT, *self.reserved):
                claim_folder(reserved)
            for listed in self._listed():
                recording = listed if self.turns is None else self.turns.with_turns(listed)
                name = first_free(self._folder(recording), claim_folder)
                # The lists keep the id where the folder cannot, unless it repeats. No name begins with a slash.
                own = recording.id or as_id(recording.name)
                is_needed = claim(f"/{own}") and (recording.id is not None or own != as_id(name))
                yield replace(recording, name=name, id=own if is_needed else None)

    def _folder(self, recording: Recording) -> str:
        """A file's name suits this system already. An id is made to suit Windows too, unless its result is there."""
        plain = "/".join(map(folder_name, recording.name.split("/")))
        if recording.id is None or (portable := portable_name(recording.name)) == plain:
            return plain
        return plain if self.output is not None and (self.output / plain / RESULT).exists() else portable

    def _listed(self) -> Iterator[Recording]:
        paths = list(dict.fromkeys(self.paths))
        for path in paths:
            if self.output is not None and path.is_dir() and path.resolve() == self.output.resolve():
                raise InputError(f"{path} is both input and output; give the results a folder of their own")
        paths = [path / WAV_SCP if _is_kaldi_folder(path) else path for path in paths]
        folders = [path for path in paths if path.is_dir()]
        lists = [path for path in paths if path not in folders and is_manifest(path)]
        yield from from_files([path for path in paths if path not in folders and path not in lists], self.merge)
        for path in lists:
            yield from from_manifest(path, self.allow_commands, joins_cuts=self.turns is not None)
        for folder in folders:
            yield from from_folder(
                folder, folder.resolve().name if len(paths) > 1 else "", bool(self.merge), self.output
            )


def _is_kaldi_folder(path: Path) -> bool:
    """One of our own output folders is read as a folder of audio, whatever lists it holds."""
    has_lists = (path / WAV_SCP).is_file() and any((path / name).is_file() for name in (SEGMENTS, UTT2SPK))
    return has_lists and not (path / RUN).exists()


class TurnTable:
    """The given turns of a whole run, kept on disk, and which recording each belongs to."""

    def __init__(self, files: Sequence[Path]) -> None:
        self.files = files
        self.source = str(files[0]) if len(files) == 1 else f"{files[0]} and {len(files) - 1} more"
        self.database = sqlite3.connect("", check_same_thread=False)
        # Cuts that overlap hold the same turn, so the key leaves out repeats.
        self.database.execute("create table turns (recording, start, key, turn, primary key (recording, start, key))")
        self.database.execute("create table claimed (recording primary key, exactly)")
        for file in files:
            self.database.executemany("insert or ignore into turns values (?, ?, ?, ?)", map(_row, read_turns(file)))

    def __bool__(self) -> bool:
        return self.database.execute("select 1 from turns").fetchone() is not None

    def match(self, recordings: Iterable[Recording]) -> None:
        """Go through the whole list once, and report the turns that belong to nothing in it."""
        claim = "insert into claimed values (?, ?) on conflict do update set exactly = max(exactly, excluded.exactly)"
        first = None
        for recording in recordings:
            first = first or recording.id or recording.name
            if (found := self._find(recording)) is not None:
                self.database.execute(claim, found)
        query = "select distinct recording from turns where recording not in (select recording from claimed)"
        unknown = [name.decode(errors="replace") for (name,) in self.database.execute(query)]
        names = ", ".join(unknown[:NAMED]) + (f" and {len(unknown) - NAMED} more" if len(unknown) > NAMED else "")
        if first is not None and self.database.execute("select 1 from claimed").fetchone() is None:
            raise InputError(
                f"no turn in {self.source} belongs to an input: the turns name {names}, and the inputs are called "
                f"like {first}; make the ids agree, or list the audio under the turns' ids in a wav.scp"
            )
        if first is not None and unknown:
            warnings.warn(f"turns in {self.source} name recordings that are no input: {names}", InputWarning, 2)

    def with_turns(self, recording: Recording) -> Recording:
        if (found := self._find(recording)) is None:
            problem = f"no turn in {self.source} names the recording {recording.id or recording.name}"
            return replace(recording, problem=recording.problem or problem)
        rows = self.database.execute("select turn from turns where recording = ? order by start, key", found[:1])
        if not (turns := _on_channels([Turn(*json.loads(turn)) for (turn,) in rows], recording.channels or ())):
            problem = (
                f"no turn in {self.source} lies on the channels {list(recording.channels or ())} of {recording.id}"
            )
            return replace(recording, problem=recording.problem or problem)
        if recording.stretches_s and not (turns := tuple(on_stretches(turns, recording.stretches_s))):
            problem = f"no turn in {self.source} lies within the cuts of {recording.id}"
            return replace(recording, problem=recording.problem or problem)
        if (count := len(speakers_of(turns))) > MAX_SPEAKERS:
            problem = f"its turns name {count} speakers, and the most is {MAX_SPEAKERS}; is each turn its own speaker?"
            return replace(recording, problem=problem)
        return replace(recording, turns=turns)

    def _find(self, recording: Recording) -> tuple[bytes, bool] | None:
        """The turns' id for a recording, and whether that is its whole name. No part goes before another's whole."""
        for name, exactly in _candidates(recording):
            key = [name.encode(errors="surrogateescape")]
            if self.database.execute("select 1 from turns where recording = ?", key).fetchone() is None:
                continue
            taken = self.database.execute("select 1 from claimed where recording = ? and exactly", key).fetchone()
            if exactly or taken is None:
                return key[0], exactly
        return None


def _on_channels(turns: Sequence[Turn], channels: Sequence[int]) -> tuple[Turn, ...]:
    """Those of the cuts with just these channels, or else all that may have been heard on them. None comes twice."""
    own = [turn for turn in turns if channels and tuple(turn.channels) == tuple(channels)]
    own = own or [turn for turn in turns if not (channels and turn.channels) or set(channels) & set(turn.channels)]
    return tuple({(round(one.start_s, 3), round(one.end_s, 3), one.speaker, one.id): one for one in own}.values())


def _row(listed: tuple[str, Turn]) -> tuple[bytes, float, str, str]:
    recording, turn = listed
    key = json.dumps([round(turn.end_s, 3), turn.speaker, turn.id, turn.channels])
    fields = [turn.speaker, turn.start_s, turn.end_s, turn.id, turn.details, turn.channels]
    return recording.encode(errors="surrogateescape"), round(turn.start_s, 3), key, json.dumps(fields)


def _candidates(recording: Recording) -> Iterator[tuple[str, bool]]:
    """A file may be named after its meeting and its device, or lie in a folder that is named after the meeting."""
    whole = recording.id or recording.name
    yield from ((name, True) for name in (whole, as_id(whole)))
    if recording.id is not None or not recording.parts:
        return
    path = Path(recording.sources[0])
    stem = path.stem if len(recording.parts) == 1 else whole.rpartition("/")[2]
    starts = [stem[: mark.start()] for mark in re.finditer(r"[._ -]", stem)]
    for name in (stem, path.name, *reversed(starts), path.parent.name, path.parent.parent.name):
        yield from ((name, False), (as_id(name), False))
