"""A scene: a mixture and each talker's dry speech, with the array and the directions if they are known."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchsep.errors import InputError
from torchsep.geometry import MicArray
from torchsep.text import decode

SCENE, ARRAY, TRUE_RTTM = "scene.json", "array.json", "true.rttm"


@dataclass(frozen=True)
class Scene:
    mixture: np.ndarray  # (channel, time)
    references: np.ndarray  # (source, time)
    array: MicArray | None
    sample_rate: int
    azimuth_deg: list[float]  # empty with no array, or if they are not known
    elevation_deg: list[float]
    notes: dict[str, Any] = field(default_factory=dict)
    turns_s: list[list[tuple[float, float]]] = field(default_factory=list)  # each talker's, in a conversation
    mixture_file: Path | None = None
    source_notes: list[dict[str, Any]] = field(default_factory=list)  # saved with each talker
    words: list[list[str]] = field(default_factory=list)  # of each talker's turns, if they are known

    @classmethod
    def load(cls, folder: Path) -> "Scene":
        from torchsep.io.audio.recording import read_audio  # scenes that stay in memory need no libsndfile

        try:
            described = json.loads(decode((folder / SCENE).read_bytes()))
            sources = described["sources"]
            paths = [folder / described["mixture"], *(folder / source["reference"] for source in sources)]
            array_path = None if described["array"] is None else folder / described["array"]
            placed = sources if array_path and any("azimuth_deg" in source for source in sources) else []
            azimuth_deg = [float(source["azimuth_deg"]) for source in placed]
            elevation_deg = [float(source.get("elevation_deg", 0)) for source in placed]
            if not np.isfinite(azimuth_deg + elevation_deg).all():
                raise ValueError("an angle is not finite")
            turns_s = [_turns(source) for source in sources] if any("turns_s" in s for s in sources) else []
            words = [_words(source) for source in sources] if any("words" in s for s in sources) else []
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{folder / SCENE} does not describe a scene: {error!r}") from None
        (mixture, rate), *references = map(read_audio, paths)
        if not references:
            raise InputError(f"{folder / SCENE} lists no sources")
        for path, (reference, own_rate) in zip(paths[1:], references, strict=True):
            if own_rate != rate:
                raise InputError(f"{path} is at {own_rate} Hz, but the mixture at {rate} Hz")
            if not reference.any():
                raise InputError(f"{path} is silent")
        dry = np.stack([fit_length(reference[0], mixture.shape[1]) for reference, _ in references])
        array = None if array_path is None else MicArray.load(array_path, allow_wide=True)
        return cls(mixture, dry, array, rate, azimuth_deg, elevation_deg, {}, turns_s, paths[0], words=words)

    def without_array(self) -> "Scene":
        return replace(self, array=None, azimuth_deg=[], elevation_deg=[])

    def save(self, folder: Path) -> None:
        import soundfile

        def write(stem: str, waveform: np.ndarray) -> str:
            name = f"{stem}.flac" if waveform.ndim == 1 or len(waveform) <= 8 else f"{stem}.wav"  # FLAC's limit
            try:
                soundfile.write(folder / name, waveform.T, self.sample_rate, "PCM_24")
            except soundfile.SoundFileError as error:
                raise OSError(None, f"{name}: {error}") from None
            return name

        sources: list[dict[str, Any]] = [
            {"reference": write(f"reference_{index}", reference)} for index, reference in enumerate(self.references)
        ]
        for source, turns in zip(sources, self.turns_s, strict=False):
            source["turns_s"] = turns
        for source, words in zip(sources, self.words, strict=False):
            source["words"] = words
        for source, notes in zip(sources, self.source_notes, strict=False):
            source |= notes
        described = {"mixture": write("mixture", self.mixture), "array": None, "sources": sources, **self.notes}
        if self.array is not None:
            for source, azimuth, elevation in zip(sources, self.azimuth_deg, self.elevation_deg, strict=False):
                source |= {"azimuth_deg": azimuth, "elevation_deg": elevation}
            described["array"] = ARRAY
            (folder / ARRAY).write_text(json.dumps({"microphones": self.array.positions.tolist()}) + "\n")
        (folder / SCENE).write_text(json.dumps(described, indent=1) + "\n")


def _turns(source: dict[str, Any]) -> list[tuple[float, float]]:
    turns = [(float(start), float(end)) for start, end in source["turns_s"]]
    if not all(0 <= start <= end < np.inf for start, end in turns):
        raise ValueError("a turn is [start, end] in seconds, from 0 up")
    return turns


def _words(source: dict[str, Any]) -> list[str]:
    if not isinstance(words := source["words"], list) or len(words) != len(source["turns_s"]):
        raise ValueError("words must list a text for each turn")
    return list(map(str, words))


def find_scenes(paths: Sequence[Path]) -> list[Path]:
    """Each path is a scene, or has scenes below it."""
    folders = []
    for path in paths:
        found = sorted(file.parent for file in path.glob(f"**/{SCENE}"))
        if not found:
            raise InputError(f"no {SCENE} in or below {path}")
        folders += found
    return folders


def named_files(folder: Path) -> set[str]:
    """The files that a scene's description names, and the description itself."""
    try:
        described = _described(folder)
        names = [described["mixture"], described["array"], *(source["reference"] for source in described["sources"])]
        names.append(described.get("rttm"))
    except (KeyError, TypeError):
        names = []  # reported when the scene is loaded
    return {SCENE, *(name for name in names if isinstance(name, str))}


def simulated_files(folder: Path) -> set[str]:
    """Those that `simulate` wrote, which notes the room and the noise. A user's own scene has none."""
    described = _described(folder)
    is_simulated = described.get("room") in ("measured", "simulated") and "snr_db" in described
    return named_files(folder) if is_simulated else set()


def _described(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(decode((folder / SCENE).read_bytes())))
    except (OSError, ValueError, TypeError):
        return {}


def fit_length(waveform: np.ndarray, samples: int) -> np.ndarray:
    """Cut, or pad with zeros."""
    padding = [(0, 0)] * (waveform.ndim - 1) + [(0, max(0, samples - waveform.shape[-1]))]
    return np.pad(waveform[..., :samples], padding)
