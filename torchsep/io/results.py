"""The folder that holds one recording's result."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchsep.errors import InputError
from torchsep.io.names import as_id

FORMAT_VERSION = 1
RESULT, RTTM, REPORT, DRY = "result.json", "activity.rttm", "report.html", "dry.wav"


def source_file(index: int) -> str:
    return f"source_{index}.wav"


def is_result_file(name: str) -> bool:
    return name in (RESULT, RTTM, REPORT, DRY) or re.fullmatch(r"source_\d+\.wav", name) is not None


def write_json(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def read_json(path: Path) -> dict[str, Any] | None:
    """What `write_json` wrote, or None where there is no file."""
    try:
        content = json.loads(path.read_bytes())
        version = int(content["format_version"])
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} was not written by torchsep, or is damaged") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, from a later torchsep; upgrade to read it")
    return content


def write_rttm(path: Path, name: str, activity: Sequence[Sequence[Sequence[float]]]) -> None:
    turns = sorted((start, end, source) for source, intervals in enumerate(activity) for start, end in intervals)
    lines = (
        f"SPEAKER {as_id(name)} 1 {start:.3f} {end - start:.3f} <NA> <NA> source_{source} <NA> <NA>\n"
        for start, end, source in turns
    )
    path.write_text("".join(lines), encoding="utf-8")
