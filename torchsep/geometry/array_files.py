"""Array files: JSON, acoular XML, ODAS configurations and tables, told apart by their content."""

import io
import json
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchsep.errors import InputError
from torchsep.geometry.array_tables import by_channel, metres_per_unit, read_table
from torchsep.limits import MAX_ARRAY_FILE_BYTES
from torchsep.text import decode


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
        return read_table(text)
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
    factor = metres_per_unit(unit)
    if factor is None:
        raise InputError(f"unknown units {unit!r}: use m, cm or mm")
    rows, channels = content["microphones"], content.get("channels", content.get("channel"))
    if any(isinstance(row, dict) for row in rows):
        objects = [dict(row) for row in rows]
        rows = [[row["x"], row["y"], row.get("z", 0.0)] for row in objects]
        if any("channel" in row for row in objects):
            rows, channels = by_channel(rows, [row["channel"] for row in objects])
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
