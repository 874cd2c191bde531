"""Array files: JSON, acoular XML, ODAS configurations and tables, told apart by their content."""

import csv
import io
import json
import re
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from torchsep.errors import InputError
from torchsep.limits import MAX_ARRAY_FILE_BYTES
from torchsep.text import decode

_UNITS = {r"mm|millimet(?:re|er)s?": 1e-3, r"cm|centimet(?:re|er)s?": 1e-2, r"m|met(?:re|er)s?": 1.0}

# Tables, the way people and spreadsheets write them.
_NUMBER = re.compile(r"([-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?) ?(mm|cm|m)?", re.IGNORECASE)
_AXIS = re.compile(r"(?:.*[^a-z])?([xyz])(?:[^a-z].*|pos.*|coord.*)?", re.IGNORECASE)
_CHANNEL = re.compile(
    r"(?:(?:file|audio|input)[ _-]?)?ch(?:an(?:nel)?s?)?\.?(?:[ _-]?(?:no\.?|nr\.?|number|index|id|#))?", re.IGNORECASE
)
_CHANNEL_NUMBER = re.compile(r"[A-Za-z_ ]{0,12}([0-9]{1,4})(?:[.,]0+)?")
_SUMMARY = re.compile(r"\W*(?:total|sum|mean|average)\b", re.IGNORECASE)  # a spreadsheet's last row
_PADDED = re.compile(r"[-+]?0\d")
_COMMENT = re.compile(r"^\s*(?:%|//)|(?:^|\s)#(?!\s*[,;\t]|N/A|[A-Z/0]+[!?])")  # not a column "#", nor #DIV/0!
_QUOTED_CELL = re.compile(r'(?<![^,;\t\n])"[^"]*"(?![^,;\t\n])')
_LONGEST_CELL = 200


def read_array_file(path: Path) -> tuple[Any, Any]:
    """Positions in metres, and the file channel of each microphone or None."""
    text = _read_text(path).strip()
    if text.startswith(("{", "[")):
        kind, reader = "JSON", _read_json
    elif text.startswith("<"):
        kind, reader = "acoular XML", _read_acoular
    elif re.search(r"\bmics\s*[=:]\s*\(", text):
        kind, reader = "an ODAS configuration", _read_odas
    else:
        return _read_table(text)
    try:
        return reader(text)
    except KeyError as error:
        raise InputError(f"read as {kind}, but {error} is missing") from None
    except InputError:
        raise
    except (ValueError, TypeError, OverflowError, RuntimeError, SyntaxError) as error:
        raise InputError(f"cannot be read as {kind}: {str(error)[:160]}") from None


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_ARRAY_FILE_BYTES + 1)
        if len(data) <= MAX_ARRAY_FILE_BYTES:
            return decode(data)
    except FileNotFoundError:
        raise InputError("no such file or device; `torchsep arrays` lists the names") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read ({getattr(error, 'strerror', error)})") from None
    raise InputError(f"the file is over {MAX_ARRAY_FILE_BYTES // 2**20} MiB, too large to describe an array")


def _read_json(text: str) -> tuple[Any, Any]:
    content = json.loads(text, object_pairs_hook=_with_plain_keys)
    if isinstance(content, list):
        if not any(isinstance(row, dict) for row in content):
            return content, None
        content = {"microphones": content}
    unit = str(content.get("units", content.get("unit", "m")))
    factor = _metres_per_unit(unit)
    if factor is None:
        raise InputError(f"unknown units {unit!r}: use m, cm or mm")
    rows, channels = content["microphones"], content.get("channels", content.get("channel"))
    if any(isinstance(row, dict) for row in rows):
        objects = [dict(row) for row in rows]
        rows = [[row["x"], row["y"], row.get("z", 0.0)] for row in objects]
        if any("channel" in row for row in objects):
            rows, channels = _by_channel(rows, [row["channel"] for row in objects])
    if len({len(row) for row in rows}) > 1:
        raise InputError("every microphone needs the same number of coordinates, two or three")
    return np.array(rows, dtype=float) * factor, channels


def _with_plain_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """People write "Channels" or "X" too. Of two values for one key, neither may be dropped in silence."""
    content: dict[str, Any] = {}
    for key, value in pairs:
        plain = key.strip().lower()
        if plain in content and content[plain] != value:
            raise InputError(f"{key[:40]!r} is given twice, with different values")
        content[plain] = value
    return content


def _read_acoular(text: str) -> tuple[Any, Any]:
    if "<!ENTITY" in text:
        raise InputError("XML entities are not supported")
    # The text is decoded already, so the declaration has nothing more to say.
    root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*\?>", "", text).encode(errors="replace"))
    points = root.findall(".//{*}pos")
    if not points:
        raise KeyError("<pos>")
    return [[float(point.attrib[axis]) for axis in "xyz"] for point in points], None


def _read_odas(text: str) -> tuple[Any, Any]:
    import libconf  # a stock PyTorch image lacks it, and the pipelines must load there

    if "@include" in text:
        raise InputError("@include is not supported: paste the included text in")
    settings = libconf.load(io.StringIO(text))
    positions = [microphone["mu"] for microphone in settings["general"]["mics"]]
    return positions, [channel - 1 for channel in settings["mapping"]["map"]] if "mapping" in settings else None


class _Row(NamedTuple):
    line: int
    text: str
    cells: list[str]


def _read_table(text: str) -> tuple[list[list[float]], list[int] | None]:
    """Rows of coordinates in metres, and their channels. What precedes the first row of numbers is title or header."""
    lines, comments = _without_comments(text)
    delimiter = _delimiter(list(lines.values()))
    rows = [_Row(number, line, _cells(line, delimiter)) for number, line in lines.items()]
    first = _first_microphone([row.cells for row in rows])
    titles, rows = rows[:first], rows[first:]

    header, width = _header(titles), len(rows[0].cells)
    columns = _named_columns(header, width) or _unnamed_columns([row.cells for row in rows])
    units = map(_metres_per_unit, [*(title.text for title in reversed(titles)), *comments])
    factor = next(filter(None, units), 1.0)
    for row in rows:
        if len(row.cells) <= max(columns) or (len(row.cells) > width and not header):
            raise InputError(f"line {row.line} has {len(row.cells)} columns, but {max(columns) + 1} are expected")
    points = [[_metres(row.cells[column], row.line, factor) for column in columns] for row in rows]

    numbered = [column for column, cell in enumerate(header) if _CHANNEL.fullmatch(cell[:_LONGEST_CELL])]
    if not numbered:
        return points, None
    column = numbered[0] + max(0, width - len(header))
    return _by_channel(points, ["".join(row.cells[column : column + 1]) for row in rows])


def _without_comments(text: str) -> tuple[dict[int, str], list[str]]:
    """The lines that hold something, by their numbers; and the comments, which may name the unit."""
    text = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), text.replace("\N{MINUS SIGN}", "-"))
    lines, comments = {}, []
    for number, line in enumerate(text.split("\n"), 1):
        content, *comment = _COMMENT.split(line, maxsplit=1)
        comments += comment
        if content.strip(' \t,;"\x1a') and not _SUMMARY.match(content):
            lines[number] = content
    return lines, comments


def _delimiter(lines: list[str]) -> str | None:
    """The one that yields most rows of numbers. `csv.Sniffer` would split at decimal commas, and trips on titles."""
    candidates = [";", "\t", "|", None, ","]
    return max(candidates, key=lambda delimiter: sum(_is_data(_cells(line, delimiter)) for line in lines[:200]))


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = re.sub(r"\s([\[(][a-z]+[\])]|[mc]?m\b)", r"\1", line).split()
        return [""] if any(cell.endswith(",") for cell in cells) else cells
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [""]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(cell) if len(cell) < _LONGEST_CELL else None


def _first_microphone(rows: list[list[str]]) -> int:
    first = next((index for index, cells in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError("no rows of coordinates found; expected JSON, XML, an ODAS .cfg, or columns x, y and z")
    # A row with a mistyped number must not pass for a title.
    while first and len(rows[first - 1]) == len(rows[first]) and _is_mostly_numbers(rows[first - 1]):
        first -= 1
    # Microphones in columns may have a row of labels.
    top, *below = rows[first:]
    return first + (bool(below) and _are_padded_labels(top, [cell for cells in below for cell in cells]))


def _is_data(cells: list[str]) -> bool:
    """At least two numbers side by side, among few words: a title may hold numbers too."""
    numeric = [bool(_number(cell)) for cell in cells if cell]
    side_by_side = any(left and right for left, right in pairwise(numeric))
    return side_by_side and numeric.count(False) <= 3


def _is_mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(bool(_number(cell)) for cell in cells) >= len(cells)


def _header(titles: list[_Row]) -> list[str]:
    """The last row above the numbers, or the one before it where a row of units lies between."""
    candidates = [title.cells for title in reversed(titles[-2:])] or [[]]
    last = candidates[0]
    return next((cells for cells in candidates if len(cells) == len(last) and _named_columns(cells, 0)), last)


def _named_columns(header: list[str], width: int) -> list[int]:
    matches = (_AXIS.fullmatch(cell[:_LONGEST_CELL]) for cell in header)
    named = {match[1].lower(): column for column, match in enumerate(matches) if match}
    if not {"x", "y"} <= named.keys():
        return []
    unnamed_labels = max(0, width - len(header))
    return [named[axis] + unnamed_labels for axis in "xyz" if axis in named]


def _unnamed_columns(rows: list[list[str]]) -> list[int]:
    def column(index: int) -> list[str]:
        return [cells[index] for cells in rows if index < len(cells)]

    columns = [index for index in range(len(rows[0])) if any(map(_number, column(index)))]
    is_labelled = _are_padded_labels(column(columns[0]), [cell for index in columns[1:] for cell in column(index)])
    return columns[1:] if is_labelled or (len(columns) > 2 and _count_up(column(columns[0]), len(columns))) else columns


def _are_padded_labels(cells: list[str], others: list[str]) -> bool:
    """Such as 01, 02, 04, unless the coordinates are written with leading zeros too."""
    is_whole = all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)
    return is_whole and any(map(_PADDED.match, cells)) and not any(map(_PADDED.match, others))


def _count_up(cells: list[str], columns: int) -> bool:
    """From 0 or 1. NumPy writes its counts as floats, which only a fourth column tells from coordinates."""
    matches = (_number(cell) if columns == 4 or cell.isdecimal() else None for cell in cells)
    numbers = [match and float(match[1].replace(",", ".")) for match in matches]
    return any(numbers == list(range(start, start + len(cells))) for start in (0, 1))


def _metres(cell: str, line: int, factor: float) -> float:
    match = _number(cell)
    if not match:
        raise InputError(f"line {line}: {cell[:40]!r} is not a number")
    return float(match[1].replace(",", ".")) * (_metres_per_unit(match[2] or "") or factor)


def _metres_per_unit(text: str) -> float | None:
    """The unit that `text` names, if any. A size such as "5 cm" in a title is not the table's unit."""
    text = re.sub(r"\d[ -]?[a-z]+", "", text.lower())
    if other := re.search(r"\b(?:inch|inches|feet|ft)\b|[(\[]in[)\]]", text):
        raise InputError(f"cannot use the unit {other[0]!r}: give m, cm or mm")
    found = {factor for unit, factor in _UNITS.items() if re.search(rf"(?<![a-z'])(?:{unit})(?![a-z/])", text)}
    if len(found) > 1:
        raise InputError(f"more than one unit is named in {text.strip()[:80]!r}")
    return found.pop() if found else None


def _by_channel(points: list[list[float]], labels: list[Any]) -> tuple[list[list[float]], list[int] | None]:
    """Sorted, so that channels counted from 1 still fit audio that has just these. L and R are only labels."""
    matches = [_CHANNEL_NUMBER.fullmatch(str(label)) for label in labels]
    if not any(matches):
        return points, None
    if not all(matches):
        raise InputError(f"{str(labels[matches.index(None)])[:40]!r} is no channel's number")
    rows = sorted(zip((int(match[1]) for match in matches if match), points, strict=True))
    return [point for _, point in rows], [channel for channel, _ in rows]
