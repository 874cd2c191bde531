"""Word error rates of a meeting's transcript, by meeteval (von Neumann and others, 2023)."""

import json
import logging
import math
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchsep.errors import InputError, describe, import_extra
from torchsep.io.outputs.transcripts import Segment
from torchsep.text import decode

COLLAR_S = 5


def word_errors(reference: Iterable[Segment], heard: Iterable[Segment]) -> dict[str, float]:
    """cpWER pairs the speakers off for the fewest errors. tcpWER also needs each word near its time."""
    wer, seglst = import_extra("meeteval.wer.wer", "metrics"), import_extra("meeteval.io", "metrics").SegLST
    logging.getLogger("preprocess").setLevel(logging.ERROR)  # meeteval's, which takes whole turns for long words
    true, found = (
        seglst([one._replace(session_id="", words=normalised(one.words))._asdict() for one in segments])
        for segments in (reference, heard)
    )
    rates = (
        wer.cp.cp_word_error_rate(true, found),
        wer.time_constrained.tcp_word_error_rate(true, found, collar=COLLAR_S),
    )
    return {name: float(x.error_rate) for name, x in zip(("cpwer", "tcpwer"), rates, strict=True) if x.length}


def normalised(words: str) -> str:
    """Lower case, and no punctuation.

    >>> normalised("“Well—it's Zoë's, isn\u2019t it?”")
    'well its zoës isnt it'
    """
    joined = re.sub("['\u2019]", "", unicodedata.normalize("NFKC", words).casefold())
    return " ".join("".join(" " if unicodedata.category(x)[0] in "PS" else x for x in joined).split())


def read_segments(path: Path) -> list[Segment]:
    """From SegLST, or from STM."""
    try:
        text = decode(path.read_bytes())
        if path.suffix.lower() == ".stm":
            entries = import_extra("meeteval.io", "metrics").STM.parse("\n".join(text.splitlines())).to_seglst()
        else:
            entries = json.loads(text)
        return list(map(_segment, entries))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AssertionError) as error:
        raise InputError(f"{path} is neither SegLST nor STM: {describe(error)}") from None


def _segment(entry: Any) -> Segment:
    start_s, end_s, words = float(entry["start_time"]), float(entry["end_time"]), entry["words"]
    if not (-math.inf < start_s <= end_s < math.inf and isinstance(words, str)):
        raise ValueError(f"a segment needs a start, an end after it, and words, unlike {str(entry)[:120]}")
    return Segment(str(entry["session_id"]), str(entry["speaker"]), start_s, end_s, words)
