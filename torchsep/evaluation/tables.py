"""Rows of scores, with their means, as text, JSON and CSV."""

import csv
import io
import json
import math
from collections.abc import Sequence
from typing import Any

from torchsep.io.outputs.results import FORMAT_VERSION

Row = dict[str, Any]  # the scores by name, with NaN where one does not apply, and the name of the "scene"


def columns(rows: Sequence[Row]) -> list[str]:
    return [name for name in dict.fromkeys(name for row in rows for name in row) if name != "scene"]


def mean_row(rows: Sequence[Row]) -> Row:
    known = {name: [row[name] for row in rows if not math.isnan(row.get(name, math.nan))] for name in columns(rows)}
    return {"scene": "mean"} | {name: sum(own) / len(own) if own else math.nan for name, own in known.items()}


def as_cells(rows: Sequence[Row], digits: int = 2, empty: str = "-") -> list[list[str]]:
    """With a header, and the means last."""
    cells = [["scene", *columns(rows)]]
    for row in [*rows, mean_row(rows)]:
        values = (row.get(name, math.nan) for name in cells[0][1:])
        cells.append([row["scene"], *(empty if math.isnan(value) else f"{value:.{digits}f}" for value in values)])
    return cells


def as_json(rows: Sequence[Row]) -> str:
    names = ["scene", *columns(rows)]
    *scenes, mean = (
        {name: row.get(name) if row.get(name) == row.get(name) else None for name in names}
        for row in [*rows, mean_row(rows)]
    )
    del mean["scene"]
    return json.dumps({"format_version": FORMAT_VERSION, "scenes": scenes, "mean": mean}, indent=1) + "\n"


def as_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    for name, *values in as_cells(rows, 4, ""):
        # A spreadsheet would run a name that begins like a formula.
        csv.writer(text).writerow(["'" * name.lstrip().startswith(("=", "+", "-", "@")) + name, *values])
    return text.getvalue()
