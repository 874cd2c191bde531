"""Who said what, as SegLST, as subtitles and as plain text."""

import json
import re
from collections.abc import Sequence
from typing import NamedTuple

from torchsep.io.outputs.results import TRANSCRIPTS


class Segment(NamedTuple):
    """The fields are those of SegLST."""

    session_id: str
    speaker: str
    start_time: float
    end_time: float
    words: str


def one_line(text: str) -> str:
    """A line break would end a subtitle or a Kaldi entry, and a control character may command a terminal."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text).split())


def clock(seconds: float) -> str:
    """
    >>> clock(65.2), clock(3725)
    ('1:05', '1:02:05')
    """
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02d}" if minutes < 60 else f"{minutes // 60}:{minutes % 60:02d}:{rest:02d}"


def transcript_files(segments: Sequence[Segment]) -> dict[str, bytes]:
    """By their names."""
    lines = [one_line(f"{segment.speaker}: {segment.words}") for segment in segments]
    cues = (
        f"{number}\n{_stamp(segment.start_time)} --> {_stamp(segment.end_time)}\n{_without_markup(line)}\n\n"
        for number, (segment, line) in enumerate(zip(segments, lines, strict=True), 1)
    )
    plain = (f"[{clock(segment.start_time)}] {line}\n" for segment, line in zip(segments, lines, strict=True))
    seglst = json.dumps([segment._asdict() for segment in segments], indent=1) + "\n"
    return {
        name: text.encode() for name, text in zip(TRANSCRIPTS, (seglst, "".join(cues), "".join(plain)), strict=True)
    }


def _stamp(seconds: float) -> str:
    minutes, ms = divmod(round(1000 * seconds), 60_000)
    return f"{minutes // 60:02d}:{minutes % 60:02d}:{ms // 1000:02d},{ms % 1000:03d}"


def _without_markup(line: str) -> str:
    """Players obey tags in angle brackets and in braces, and agree on no way to escape them. Look-alikes stand in."""
    return line.translate(str.maketrans("<>{}", "\uff1c\uff1e\uff5b\uff5d"))
