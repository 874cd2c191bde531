"""Everything is printed as plain text: a file's name is never markup or a terminal code."""

import re
import sys
from collections.abc import Sequence
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

UNLIMITED_WIDTH = 10**6


def say(text: str) -> None:
    print(_printable(text, sys.stdout.encoding), flush=True)


def warn(text: str) -> None:
    print(_printable(text, sys.stderr.encoding), file=sys.stderr, flush=True)


def say_table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> None:
    """The first `text_columns` are aligned left, and the numbers after them right."""
    table = Table.grid(padding=(0, 2))
    for column in range(len(rows[0])):
        table.add_column(justify="left" if column < text_columns else "right")
    for row in rows:
        table.add_row(*(Text(_printable(cell, sys.stdout.encoding)) for cell in row))
    # However narrow the terminal, a row stays whole and on one line, for the programs that read it.
    Console(width=UNLIMITED_WIDTH, force_terminal=False).print(table)


def talker_text(result: dict[str, Any], index: int) -> str:
    source = result["sources"][index]
    if index >= result["num_sources"]:
        return "never heard"
    if source["azimuth_deg"] is not None:
        return direction_text(source)
    turns = source["active_s"]
    return f"speaks for {sum(end - start for start, end in turns):.1f} s, from {turns[0][0]:.1f} s" if turns else ""


def trust_text(source: dict[str, Any]) -> str:
    """Stored results may lack either figure."""
    forms = {"confidence": "; confidence {:.2f}", "snr_db": "; SNR about {:z.0f} dB"}
    return "".join(form.format(source[key]) for key, form in forms.items() if source.get(key) is not None)


def direction_text(source: dict[str, Any]) -> str:
    return f"azimuth {source['azimuth_deg']:5.1f} deg, elevation {source['elevation_deg']:5.1f} deg"


def _printable(text: str, encoding: str | None) -> str:
    text = re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: ascii(match[0])[1:-1], text)
    return text.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8")
