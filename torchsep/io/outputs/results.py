"""The folder that holds one recording's result."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchsep.errors import InputError
from torchsep.io.lists.names import as_id
from torchsep.io.lists.turns import Turn, with_ids

FORMAT_VERSION = 1
RESULT, RTTM, REPORT, DRY = "result.json", "activity.rttm", "report.html", "dry.wav"
MICROPHONE = "report.microphone.flac"  # what the report plays beside the tracks
TRANSCRIPTS = "transcript.json", "transcript.srt", "transcript.txt"
_CURE = "move it, or choose another place"

Intervals = Sequence[Sequence[float]]


def source_file(index: int) -> str:
    return f"source_{index}.wav"


def read_result(folder: Path) -> dict[str, Any] | None:
    """The result in `folder`, or None where it has none."""
    result = read_json(folder / RESULT)
    if result is not None and not (isinstance(result.get("settings"), dict) and "torchsep_version" in result):
        raise InputError(f"{folder / RESULT} was not written by torchsep, or is damaged; {_CURE}")
    return result


def fixed_files(settings: Mapping[str, Any]) -> set[str]:
    """Those that every result with these settings has, beside its audio."""
    return {RESULT, *[RTTM] * (settings.get("command") == "separate"), *[REPORT] * bool(settings.get("report"))}


def own_files(folder: Path) -> set[str]:
    """The files that the result in `folder` records as written, without those that the user has corrected since."""
    if (result := read_result(folder)) is None:
        return set()
    entries = (result, *result.get("sources", ()), *result.get("clips", ()))
    files = fixed_files(result["settings"]) | {entry["file"] for entry in entries if "file" in entry}
    files |= {MICROPHONE} if result.get("report_microphone") == MICROPHONE else set()
    digests = result.get("transcript", {}).get("sha256", {})
    files |= {name for name in TRANSCRIPTS if name in digests and _digest(folder / name) == digests[name]}
    return files - {RTTM} if RTTM in files and not _is_as_written(folder / RTTM, result) else files


def _digest(path: Path) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None


def speaker_names(result: Mapping[str, Any]) -> list[str]:
    """Within one recording: as the given turns or the participants' files have them, and else by number."""
    is_given = result["settings"].get("turns")
    return [
        source["speaker"] if is_given or "own_file" in source else f"source_{index}"
        for index, source in enumerate(result["sources"])
    ]


def turns_of(source: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Stored results may have only the times."""
    return source.get("turns") or [{"start_s": start_s, "end_s": end_s} for start_s, end_s in source["active_s"]]


def _is_as_written(rttm: Path, result: Mapping[str, Any]) -> bool:
    """result.json holds the same turns, so the results of every release can be checked."""
    try:
        activity = dict(zip(speaker_names(result), (source["active_s"] for source in result["sources"]), strict=True))
        text = rttm.read_text(encoding="utf-8")
    except (OSError, UnicodeError, KeyError):
        return False
    # A recording without an id is named after its folder, from some level on.
    parts = rttm.parent.absolute().parts
    names = [result["id"]] if "id" in result else ["/".join(parts[level:]) for level in range(len(parts))]
    return any(text == _rttm_text(name, activity) for name in names)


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
        raise InputError(f"{path} was not written by torchsep, or is damaged; {_CURE}") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, from a later torchsep; upgrade to read it")
    return content


def clip_samples(clip: Mapping[str, Any], sample_rate: int) -> range:
    """The part of its speaker's track that a clip holds."""
    return range(round(clip["start_s"] * sample_rate), round(clip["end_s"] * sample_rate))


def found_speaker(recording_id: str, index: int) -> str:
    """The name, in a whole corpus, of a talker whom nobody has named."""
    return f"{as_id(recording_id)}-source_{index}"


def found_turns(recording_id: str, index: int, source: Mapping[str, Any]) -> list[Turn]:
    speaker = source["speaker"] if "own_file" in source else found_speaker(recording_id, index)
    return with_ids((Turn(speaker, start, end) for start, end in source["active_s"]), as_id(recording_id))


def write_rttm(path: Path, name: str, activity: Mapping[str, Intervals]) -> None:
    path.write_text(_rttm_text(name, activity), encoding="utf-8")


def _rttm_text(name: str, activity: Mapping[str, Intervals]) -> str:
    turns = sorted((start, end, speaker) for speaker, intervals in activity.items() for start, end in intervals)
    return "".join(
        f"SPEAKER {as_id(name)} 1 {start:.3f} {end - start:.3f} <NA> <NA> {as_id(speaker)} <NA> <NA>\n"
        for start, end, speaker in turns
    )
