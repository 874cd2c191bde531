"""Everything is printed as plain text: a file's name is never markup or a terminal code."""

import re
import sys
from collections.abc import Sequence
from typing import Any


def say(text: str) -> None:
    print(_printable(text, sys.stdout.encoding), flush=True)


def warn(text: str) -> None:
    print(_printable(text, sys.stderr.encoding), file=sys.stderr, flush=True)


def say_table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> None:
    """The first `text_columns` are aligned left, and the numbers after them right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (cell.ljust(widths[k]) if k < text_columns else cell.rjust(widths[k]) for k, cell in enumerate(row))
        say("  ".join(cells).rstrip())


def direction_text(source: dict[str, Any]) -> str:
    if source["azimuth_deg"] is None:
        return "never heard"
    return f"azimuth {source['azimuth_deg']:5.1f} deg, elevation {source['elevation_deg']:5.1f} deg"


def _printable(text: str, encoding: str | None) -> str:
    text = re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: ascii(match[0])[1:-1], text)
    return text.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8")
