"""What `evaluate` reads: scenes, recordings without references, and the tracks that a system wrote for them."""

import json
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsep.errors import InputError, InputWarning
from torchsep.evaluation.scenes import ARRAY, SCENE, find_scenes, named_files
from torchsep.evaluation.words import read_segments
from torchsep.io.audio.recording import Recording, read_audio
from torchsep.io.audio.resampling import resample
from torchsep.io.lists.folders import AUDIO_SUFFIXES, audio_files, from_files, from_folder, natural_order
from torchsep.io.lists.names import first_free
from torchsep.io.lists.turns import Turn, read_turns, with_tables
from torchsep.io.outputs.results import MICROPHONE, RESULT, RTTM, TRANSCRIPTS
from torchsep.io.outputs.transcripts import Segment
from torchsep.text import decode

TRUTH = "truth.json"


class Case(NamedTuple):
    name: str
    folder: Path
    recording: Recording | None = None  # None for a scene

    @property
    def array_file(self) -> Path | None:
        return self.folder / ARRAY if (self.folder / ARRAY).is_file() else None

    def files(self, turns: str | None) -> Iterator[Path]:
        """All that scoring it may read. `turns` is the name of a scene's file of turns."""
        if self.recording is not None:
            yield from (Path(part.path) for part in self.recording.parts)
        names = [ARRAY, TRUTH] if self.recording is not None else named_files(self.folder)
        yield from (self.folder / name for name in names)
        yield from with_tables(self.folder / turns) if turns else ()

    def talkers(self) -> int | None:
        """The true number, if a truth.json beside the recording gives one."""
        path = self.folder / TRUTH
        try:
            truth = json.loads(decode(path.read_bytes())) if path.is_file() else {}
        except ValueError as error:
            raise InputError(f"{path} is not JSON: {error}") from None
        count = truth.get("talkers") if isinstance(truth, dict) else None
        if count is not None and not (type(count) in (int, float) and count >= 0 and count % 1 == 0):
            raise InputError(f'"talkers" in {path} must be a whole number from 0 up, not {count!r}')
        return None if count is None else int(count)


def find_cases(paths: Sequence[Path], outputs: Path | None = None) -> list[Case]:
    """A folder with scenes in or below it stands for those. Any other path stands for its recordings."""
    with_scenes = [path for path in paths if path.is_dir() and any(path.glob(f"**/{SCENE}"))]
    folders = [folder.resolve() for folder in find_scenes(with_scenes)]
    repeated = len({folder.name for folder in folders}) < len(folders)
    cases = [Case(f"{folder.parent.name}/{folder.name}" if repeated else folder.name, folder) for folder in folders]
    taken = {case.name for case in cases}
    for recording in _recordings([path for path in paths if path not in with_scenes], outputs):
        taken.add(name := first_free(recording.name, lambda name: name not in taken))
        cases.append(Case(name, Path(recording.parts[0].path).parent, recording))
    return cases


def _recordings(paths: Sequence[Path], outputs: Path | None) -> Iterator[Recording]:
    """Named as `separate` names its results."""
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist")
    yield from from_files([path for path in paths if not path.is_dir()], True)
    for folder in filter(Path.is_dir, paths):
        found = from_folder(folder, folder.resolve().name if len(paths) > 1 else "", True, outputs)
        if not (readable := [recording for recording in found if not recording.skip]):
            raise InputError(f"no {SCENE} and no audio in or below {folder}")
        yield from readable


class Outputs(NamedTuple):
    tracks: np.ndarray  # (track, time)
    azimuth_deg: list[float | None]
    turns: list[Turn] | None  # who speaks when, if the system says so
    segments: list[Segment] | None = None  # and who says what


class OutputFolder:
    """Holds a folder for each scene or recording."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def find(self, name: str, audio: Sequence[Path]) -> Path:
        """`separate` puts a result one folder below its `-o`, and notes its input in it."""
        named = self.root / name
        of_this_input = self._by_input.get(tuple(path.resolve() for path in audio), [])
        with_audio = [folder for folder, _, files in audio_files(named) if files] if named.is_dir() else []
        surest_first = (
            [folder for folder in with_audio if folder == named],
            [folder for folder in of_this_input if folder.is_relative_to(named)],
            [folder for folder in with_audio if folder.name == audio[0].stem],
            of_this_input,
            with_audio,
        )
        for found in surest_first:
            if len(found) == 1:
                return found[0]
        if rivals := of_this_input or with_audio:
            raise InputError(f"both {rivals[0]} and {rivals[1]} hold tracks; give --outputs a folder with one of them")
        if not named.is_dir():
            raise InputError(f"no outputs in {named}: expected a folder for each scene, named like it")
        return named

    def files(self) -> Iterator[Path]:
        """All that may be read."""
        for path in self.root.rglob("*"):
            if path.name in (RESULT, TRANSCRIPTS[0]) or path.suffix.lower() in (*AUDIO_SUFFIXES, ".rttm"):
                yield path

    @cached_property
    def _by_input(self) -> dict[tuple[Path, ...], list[Path]]:
        folders: dict[tuple[Path, ...], list[Path]] = {}
        for path in sorted(self.root.rglob(RESULT)):
            with suppress(OSError, ValueError, KeyError, TypeError):  # another system's need not name its input
                inputs = tuple(Path(source).resolve() for source in json.loads(decode(path.read_bytes()))["input"])
                folders.setdefault(inputs, []).append(path.parent)
        return folders


def read_outputs(folder: Path, sample_rate: int, samples: int) -> Outputs:
    """Every channel of every audio file is a track; but clips are put back in their places on their speaker's."""
    paths = sorted((path for path in folder.iterdir() if path.suffix.lower() in AUDIO_SUFFIXES), key=natural_order)
    tracks: dict[Any, np.ndarray] = {}
    azimuths, places = _described(folder / RESULT)
    for path in (path for path in paths if path.name != MICROPHONE):
        waveform, rate = read_audio(path)
        if not np.isfinite(waveform).all():
            raise InputError(f"{path} holds NaN or infinite samples")
        owner, start_s = places.get(path.name, (path.name, 0))
        for channel, row in enumerate(resample(torch.from_numpy(waveform), rate, sample_rate).numpy()):
            span = tracks.setdefault((owner, channel), np.zeros(samples, np.float32))[round(start_s * sample_rate) :]
            span[: len(row)] = row[: len(span)]
    if not tracks:
        warnings.warn(f"there is no audio in {folder}, so every talker counts as missing", InputWarning, 2)
    rttm = [folder / RTTM] if (folder / RTTM).is_file() else sorted(folder.glob("*.rttm"))
    turns = [turn for _, turn in read_turns(rttm[0])] if len(rttm) == 1 else None
    segments = read_segments(folder / TRANSCRIPTS[0]) if (folder / TRANSCRIPTS[0]).is_file() else None
    stacked = np.array(list(tracks.values()), np.float32).reshape(len(tracks), samples)
    return Outputs(stacked, [azimuths.get(owner) for owner, _ in tracks], turns, segments)


def _described(path: Path) -> tuple[dict[str, float | None], dict[str, tuple[str, float]]]:
    """The azimuth of each file or speaker, and the speaker and start of each clip."""
    if not path.exists():
        return {}, {}
    try:
        result = json.loads(decode(path.read_bytes()))
        key, sources = "speaker" if "clips" in result else "file", [] if "file" in result else result["sources"]
        return (
            {s[key]: None if s.get("azimuth_deg") is None else float(s["azimuth_deg"]) for s in sources},
            {clip["file"]: (clip["speaker"], max(0, float(clip["start_s"]))) for clip in result.get("clips", ())},
        )
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f'{path} should hold {{"sources": [{{"file", "azimuth_deg"}}]}}: {error!r}') from None
