"""Drawn meetings as scenes: from a user's files of speech to a folder that `evaluate` reads."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchsep.errors import InputError
from torchsep.evaluation.meetings import Meeting, draw_meeting
from torchsep.evaluation.mixing import REFERENCE_LEAD_S, at_peak
from torchsep.evaluation.scenes import TRUE_RTTM, Scene, fit_length
from torchsep.evaluation.simulation import read_at
from torchsep.functional.localization.steering import SPEED_OF_SOUND
from torchsep.geometry import MicArray
from torchsep.io.outputs.results import write_rttm

LIBRISPEECH = re.compile(r"(\d+)-\d+-\d{4}")  # speaker, chapter and number; its top folders hold many speakers
SPARE = 4  # times an even share of the meeting is read of each voice, for pauses and for those who talk most


def speakers(found: Sequence[tuple[Path, Sequence[Path]]]) -> dict[Path, list[Path]]:
    """Each person's files, from the paths that a user gave and the files in each.

    A person is a subfolder, or a name up to its first hyphen, or else one of several folders or a single file.
    """
    people: dict[Path, list[Path]] = {}
    has_several_folders, seen = sum(path.is_dir() for path, _ in found) > 1, set()
    for path, files in found:
        for file in files:
            parts = file.relative_to(path).parts
            if match := LIBRISPEECH.fullmatch(file.stem):
                person = Path(match[1])
            elif len(parts) > 1:
                person = path / parts[0]
            elif parts and has_several_folders and "-" not in file.stem:
                person = path.resolve()
            else:
                person = file.parent / (file.stem.split("-")[0] or file.stem)
            if file.resolve() not in seen:
                seen.add(file.resolve())
                people.setdefault(person, []).append(file)
    return people


def simulate_meeting(
    people: Mapping[Path, Sequence[Path]],
    count: int,
    array: MicArray,
    random: np.random.Generator,
    *,
    seconds: float,
    sample_rate: int = 16000,
    event: str | None = None,
    motion: str = "seated",
    is_array_known: bool = True,
    **options: Any,
) -> Scene:
    """A meeting of `count` of the `people`, as `speakers` lists them. The `options` are those of `draw_meeting`."""
    if len(people) < count:
        raise InputError(
            f"a meeting of {count} needs the speech of {count} people, but there are {len(people)}; "
            "give each a subfolder, or a name of their own before the first hyphen"
        )
    chosen = [list(people)[index] for index in random.choice(len(people), count, replace=False)]
    voices = [_read(people[person], SPARE * seconds / count, sample_rate, random) for person in chosen]
    options |= {"seconds": seconds, "sample_rate": sample_rate, "event": event, "motion": motion}
    meeting = draw_meeting(voices, array.positions.numpy(), random, **options)

    rows = [[k for k, turn in enumerate(meeting.turns) if turn.person == person] for person in range(count)]
    sources: list[dict[str, Any]] = [{"speaker": f"P{k}", "voice": person.name} for k, person in enumerate(chosen)]
    for source, own in zip(sources, rows, strict=True) if is_array_known else ():
        source["turn_azimuth_deg"] = meeting.azimuth_deg[own].round(2).tolist()
        source["turn_elevation_deg"] = meeting.elevation_deg[own].round(2).tolist()
    placed = rows if is_array_known and meeting.event_s is None and not meeting.walkers else []
    notes = {
        "rttm": TRUE_RTTM,
        "room": "simulated",
        "t60_s": round(meeting.t60_s, 3),
        "snr_db": round(meeting.snr_db, 2),
    }
    notes |= {"motion": motion, "walkers": meeting.walkers}
    notes |= {"event": event, "event_s": meeting.event_s, "involved": meeting.involved}
    return Scene(
        meeting.mixture,
        _leading(meeting, array),
        array if is_array_known else None,
        sample_rate,
        [round(float(np.unwrap(meeting.azimuth_deg[own], period=360).mean() % 360), 2) for own in placed],
        [round(float(meeting.elevation_deg[own].mean()), 2) for own in placed],
        notes,
        [[meeting.turns[k][1:] for k in own] for own in rows],
        source_notes=sources,
    )


def save_meeting(scene: Scene, folder: Path) -> None:
    scene.save(folder)
    names = (source["speaker"] for source in scene.source_notes)
    write_rttm(folder / TRUE_RTTM, "mixture", dict(zip(names, scene.turns_s, strict=True)))


def _read(files: Sequence[Path], seconds: float, sample_rate: int, random: np.random.Generator) -> list[np.ndarray]:
    """Files at random, until they last so long."""
    voice, left = [], max(seconds, 10) * sample_rate
    for path in (files[index] for index in random.permutation(len(files))):
        audio = read_at(path, sample_rate)[0]
        if not np.isfinite(audio).all():
            raise InputError(f"{path} holds NaN or infinite samples")
        if audio.any():
            voice.append(audio)
            if (left := left - len(audio)) <= 0:
                break
    if not voice:
        raise InputError(f"{files[0]} is silent")
    return voice


def _leading(meeting: Meeting, array: MicArray) -> np.ndarray:
    """The references, ahead of every microphone, so that a causal filter maps them to any."""
    radius_m = float((array.positions - array.positions.mean(0)).norm(dim=1).max())
    lead = round((REFERENCE_LEAD_S + radius_m / SPEED_OF_SOUND) * meeting.sample_rate)
    return np.stack([at_peak(fit_length(reference[lead:], len(reference))) for reference in meeting.references])
