"""Who speaks from when to when, and its files: RTTM, Kaldi's segments, and Lhotse's supervisions or cuts."""

import hashlib
import json
import math
import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from torchsep.errors import InputError
from torchsep.io.lists.lines import (
    LHOTSE_SUFFIXES,
    MALFORMED,
    as_record,
    cut_channels,
    read_lines,
    read_records,
    suffix_of,
)
from torchsep.io.lists.names import as_id, first_free

SHORTEST_S = 0.001
ROUNDING_S = 0.05  # an end this far past the recording's needs no warning

Stretch = tuple[float, float]  # from and to, in seconds

SEGMENTS, UTT2SPK, TEXT = "segments", "utt2spk", "text"
DETAILS = ("text", "language", "gender", "custom")
_RTTM_TYPE = re.compile(r";;|(?i:SPEAKER)\s|(SPKR-INFO|SEGMENT|NOSCORE|LEXEME|NON-LEX|NON-SPEECH)\s")
_OTHER_RECORD = re.compile(r";|[A-Z][A-Z/_-]+(\s+\S+){4}")
_SPACED_NAMES = re.compile(r"\S+\s+(.+?)\s+\S+\s+(\S+)\s+(\S+)\s+<NA>\s+<NA>\s+(.+?)\s+\S+\s+<NA>")


@dataclass(frozen=True)
class Turn:
    speaker: str
    start_s: float
    end_s: float  # infinite for one that lasts to the recording's end
    id: str | None = None  # RTTM has none
    details: dict[str, Any] = field(default_factory=dict)  # its text and the like, which are passed on
    channels: Sequence[int] = field(default=(), compare=False)  # of its cut, if that has several

    def as_json(self) -> dict[str, Any]:
        return {"id": self.id, "speaker": self.speaker, "start_s": self.start_s, "end_s": self.end_s, **self.details}


Listed = tuple[str, Turn]  # with its recording's id


def speakers_of(turns: Iterable[Turn]) -> list[str]:
    return list(dict.fromkeys(turn.speaker for turn in turns))


def digest(turns: Sequence[Turn]) -> str | None:
    """Tells a rerun whether the turns have changed."""
    text = json.dumps([turn.as_json() for turn in turns], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16] if turns else None


def on_stretches(turns: Iterable[Turn], stretches_s: Sequence[Stretch]) -> Iterator[Turn]:
    """Each turn from the first to the last of the stretches that it reaches into. They lie apart, and in order."""
    starts_s, ends_s = zip(*stretches_s, strict=True)
    for turn in turns:
        first, last = bisect_right(ends_s, turn.start_s), bisect_left(starts_s, turn.end_s) - 1
        if first <= last:
            yield replace(turn, start_s=max(turn.start_s, starts_s[first]), end_s=min(turn.end_s, ends_s[last]))


def counted_from(turns: Iterable[Turn], zero_s: float) -> list[Turn]:
    return [replace(t, start_s=round(t.start_s - zero_s, 6), end_s=round(t.end_s - zero_s, 6)) for t in turns]


def fitted(turns: Iterable[Turn], duration_s: float) -> tuple[list[Turn], list[str]]:
    """The turns within a recording, in order of time, and warnings about the others."""
    kept: list[Turn] = []
    faults: dict[str, list[Turn]] = {}
    for turn in turns:
        within = replace(turn, start_s=max(0.0, turn.start_s), end_s=min(turn.end_s, duration_s))
        if within.end_s - within.start_s >= SHORTEST_S:
            kept.append(within)
            if duration_s + ROUNDING_S < turn.end_s < float("inf"):
                faults.setdefault(f"run past the end at {duration_s:.2f} s, and are cut there", []).append(turn)
        elif turn.end_s - turn.start_s < SHORTEST_S:
            faults.setdefault("are empty, and are left out", []).append(turn)
        else:
            faults.setdefault(f"lie outside the recording's {duration_s:.2f} s, and are left out", []).append(turn)
    warnings = [
        f"turns {fault}: {own[0].id or own[0].speaker} at {own[0].start_s:.2f} s"
        + (f" and {len(own) - 1} more" if len(own) > 1 else "")
        for fault, own in faults.items()
    ]
    return sorted(kept, key=lambda turn: (turn.start_s, turn.end_s)), warnings


def with_ids(turns: Iterable[Turn], recording_id: str) -> list[Turn]:
    """An id that we make begins with the speaker, as Kaldi needs."""
    named, taken = [], set[str]()
    for turn in turns:
        who = turn.speaker if turn.speaker.startswith(f"{recording_id}-") else f"{turn.speaker}-{recording_id}"
        made = as_id(f"{who}-{round(100 * turn.start_s):07d}-{round(100 * turn.end_s):07d}")
        taken.add(free := first_free(turn.id or made, lambda name: name not in taken))
        named.append(replace(turn, id=free))
    return named


def turn_files(path: Path) -> list[Path]:
    """A folder stands for its `segments`, or else for the RTTM files below it."""
    if not path.is_dir():
        return [path]
    if (path / SEGMENTS).is_file():
        return [path / SEGMENTS]
    visible = (file for file in path.rglob("*") if not any(part[0] == "." for part in file.relative_to(path).parts))
    if found := sorted(file for file in visible if suffix_of(file) == ".rttm" or file.name == "rttm"):
        return found
    raise InputError(f"{path} holds neither RTTM files nor a Kaldi segments file")


def with_tables(path: Path) -> list[Path]:
    """A file of turns, and the Kaldi tables that are read with it."""
    is_kaldi = path.is_file() and _whole_parser(path) is None
    return [path, *filter(Path.exists, (_beside(path, name) for name in (UTT2SPK, TEXT) if is_kaldi))]


def read_turns(path: Path) -> Iterator[Listed]:
    """A bad line is an error: its speaker would else be taken for noise, and be missed by nobody."""
    parse = _whole_parser(path) or _segments_parser(path)
    for place, entry in read_records(path):
        try:
            yield from parse(entry)
        except MALFORMED as error:
            cause = f"{error} is missing; are these supervisions or cuts?" if isinstance(error, KeyError) else error
            raise InputError(f"{path}, {place}: {cause}") from None


def _whole_parser(path: Path) -> Callable[[Any], list[Listed]] | None:
    """None for Kaldi's segments, which need further tables."""
    if suffix_of(path) in LHOTSE_SUFFIXES:
        return _parse_lhotse
    first = next(read_lines(path), (0, ";;"))[1]
    if first.startswith("{"):
        return _parse_lhotse
    if suffix_of(path) == ".rttm" or _RTTM_TYPE.match(first):
        return _parse_rttm
    if len(first.split()) not in (4, 5):
        raise InputError(f"{path} is not RTTM, Kaldi segments or a Lhotse manifest; it begins {first[:60]!r}")
    return None


def _segments_parser(path: Path) -> Callable[[Any], list[Listed]]:
    speakers = _beside(path, UTT2SPK)
    if not speakers.exists():
        raise InputError(f"{path} does not say who speaks; Kaldi segments need {speakers} beside them")
    return partial(_parse_segment, _table(speakers), _table(texts) if (texts := _beside(path, TEXT)).exists() else {})


def _parse_rttm(line: str) -> list[Listed]:
    fields = line.partition(";;")[0].split()
    if not fields or (fields[0].upper() != "SPEAKER" and _OTHER_RECORD.match(line)):
        return []
    if len(fields) > 10 and (spaced := _SPACED_NAMES.fullmatch(" ".join(fields))):
        recording, start, duration, speaker = spaced.groups()
    elif 8 <= len(fields) <= 10 and fields[0].upper() == "SPEAKER" and fields[7] != "<NA>":
        recording, start, duration, speaker = fields[1], fields[3], fields[4], fields[7]
    else:
        raise ValueError(f"expected SPEAKER recording 1 start duration <NA> <NA> speaker <NA> <NA>, not {line[:60]!r}")
    start_s, duration_s = (_seconds(time.removesuffix("*")) for time in (start, duration))  # NIST marks rough times so
    return [(recording, _turn(speaker, start_s, start_s + duration_s))]


def _parse_segment(speakers: dict[str, str], texts: dict[str, str], line: str) -> list[Listed]:
    if len(fields := line.split()) not in (4, 5):
        raise ValueError(f"expected utterance recording start end, not {line[:60]!r}")
    name, recording, start_s, end_s = fields[0], fields[1], _seconds(fields[2]), _seconds(fields[3])
    if not speakers.get(name):
        raise ValueError(f"{UTT2SPK} gives no speaker for {name}")
    details = {"text": texts[name]} if name in texts else {}
    return [(recording, _turn(speakers[name], start_s, math.inf if end_s == -1 else end_s, name, details))]


def _parse_lhotse(entry: Any) -> list[Listed]:
    record = as_record(entry)
    if "tracks" in record:
        raise ValueError("mixed cuts are not supported; save their audio first")
    if "supervisions" not in record:
        return [(str(record["recording_id"]), _supervision(record, 0.0))]
    # A cut's supervisions count from the cut's own start.
    channels = cut_channels(record)
    return [
        (str(record["recording"]["id"] if "recording" in record else own["recording_id"]), turn)
        for own in record["supervisions"]
        for turn in [replace(_supervision(own, _seconds(record["start"])), channels=channels)]
    ]


def _supervision(record: dict[str, Any], offset_s: float) -> Turn:
    if record.get("speaker") in (None, ""):
        raise ValueError(f"the supervision {record['id']} has no speaker")
    start_s = offset_s + _seconds(record["start"])
    details = {key: record[key] for key in DETAILS if record.get(key) is not None}
    details = json.loads(json.dumps(details, default=str), parse_constant=lambda _: None)
    return _turn(str(record["speaker"]), start_s, start_s + _seconds(record["duration"]), str(record["id"]), details)


def _turn(speaker: str, start_s: float, end_s: float, *more: Any) -> Turn:
    if end_s < start_s:
        raise ValueError(f"the turn ends at {end_s:g} s, before its start at {start_s:g} s")
    if re.search("[\ud800-\udfff]", json.dumps([speaker, *more], ensure_ascii=False)):
        raise ValueError("this turn's speaker, id or text is not UTF-8; convert the files, for example with iconv")
    return Turn(speaker, round(start_s, 6), round(end_s, 6), *more)


def _seconds(value: Any) -> float:
    try:
        seconds = float(value)
    except (ValueError, TypeError):
        seconds = math.nan
    if not math.isfinite(seconds):
        raise ValueError(f"{str(value)[:30]!r} is no time; write seconds, such as 12.5")
    return seconds


def _beside(segments: Path, name: str) -> Path:
    """`segments.dev` goes with `utt2spk.dev` if there is one."""
    alike = segments.with_name(segments.name.replace(SEGMENTS, name))
    return alike if alike != segments and alike.exists() else segments.with_name(name)


def _table(path: Path) -> dict[str, str]:
    rows = (line.split(maxsplit=1) for _, line in read_lines(path))
    return {row[0]: "".join(row[1:]) for row in rows}
