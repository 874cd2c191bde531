"""A row of scores for each case, from a preset or another system's files, and the rows as text, JSON and CSV."""

import csv
import io
import json
import math
import tempfile
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchsep.corpus.files import FileResult, process_files
from torchsep.errors import InputError, InputWarning, MissingPackage, describe
from torchsep.evaluation.cases import Case, OutputFolder, Outputs, read_outputs
from torchsep.evaluation.metrics import (
    MISSING_DB,
    WORST,
    WORST_OPINION,
    diarisation_error,
    dnsmos,
    in_step,
    score,
    turn_scores,
)
from torchsep.evaluation.scenes import Scene
from torchsep.evaluation.words import word_errors
from torchsep.geometry import MicArray
from torchsep.io.audio.recording import open_recording
from torchsep.io.outputs.results import FORMAT_VERSION
from torchsep.io.outputs.transcripts import Segment
from torchsep.pipeline import Localizer, Separator

BLOCK = 2**20  # samples read at a time
NOTES = "scene", "error", "is_scene", "lacks_words"  # the keys of a row that are no scores
WORST_OF_ANY = {"count_right": 0.0, "cpwer": 1.0, "tcpwer": 1.0}
WORST_OF_SCENES = WORST_OF_ANY | {"turn_sdr": MISSING_DB, "remark_sdr": MISSING_DB, "turn_stoi": 0.0, "der": 1.0}

Row = dict[str, Any]  # the scores by name, with NaN where one does not apply, and the name of the "scene"


@dataclass(frozen=True)
class System:
    """What is scored: the files in `outputs`, or else a preset."""

    preset: str = "quality"
    device: str = "cpu"
    linear: bool = False
    array: MicArray | None = None  # for recordings, in place of an array file beside them
    turns: str | None = None  # a file in each case's folder, which is given in place of the array
    outputs: OutputFolder | None = None
    model: str | None = None  # a recogniser, for the cases whose words are known
    language: str | None = None
    transcripts: Sequence[Segment] = ()  # the true words; a case's name is its session

    def true_words(self, case: Case) -> list[Segment]:
        return [segment for segment in self.transcripts if segment.session_id == case.name]


def score_case(case: Case, system: System) -> Row:
    """A case that fails has its "error" in the row, and no scores until `with_worst` gives it the lowest."""
    try:
        return {"scene": case.name} | (_score_scene if case.recording is None else _score_recording)(case, system)
    except (InputError, OSError) as error:
        if isinstance(error, MissingPackage):
            raise
        return {"scene": case.name, "error": describe(error), "is_scene": case.recording is None}


def with_worst(rows: Sequence[Row]) -> list[Row]:
    """A failure must never improve a mean, so it gets the lowest score in each column that its kind has."""
    there = columns([row for row in rows if "error" not in row])

    def worst(row: Row) -> Row:
        own, further = (WORST, WORST_OF_SCENES) if row["is_scene"] else ({"dnsmos": WORST_OPINION}, WORST_OF_ANY)
        scores = {**own, **{name: value for name, value in further.items() if name in there}}
        return {"scene": row["scene"], **scores, "error": row["error"]}

    unsaid = dict.fromkeys(("cpwer", "tcpwer") if "cpwer" in there else (), 1.0)
    return [worst(row) if "error" in row else row | unsaid if row.get("lacks_words") else row for row in rows]


def separated(audio: Sequence[Path], sample_rate: int, samples: int, **options: Any) -> tuple[Outputs, float]:
    """What the command makes of a recording, and how many times real time it ran at."""
    with tempfile.TemporaryDirectory() as folder:
        start, done = time.perf_counter(), list[FileResult]()
        process_files(audio, folder, on_result=done.append, **options)
        speed = samples / sample_rate / (time.perf_counter() - start)
        if done[0].folder is None:
            raise InputError(done[0].error)
        if not done[0].result["sources"]:
            return Outputs(np.zeros((0, samples), np.float32), [], [], [] if "model" in options else None), speed
        return read_outputs(done[0].folder, sample_rate, samples), speed


def _score_scene(case: Case, system: System) -> Row:
    scene = Scene.load(case.folder)
    said = system.true_words(case) or scene_words(scene)
    if system.outputs is None and system.turns is None and not scene.turns_s and not (said and system.model):
        return _score_told_the_count(scene, system)
    assert scene.mixture_file is not None
    rate, samples = scene.sample_rate, scene.mixture.shape[-1]
    outputs, speed = _outputs(case, system, [scene.mixture_file], scene.array, rate, samples, bool(said))
    if system.outputs is not None:
        tracks, delays_s = in_step(scene.references, outputs.tracks, rate)
        outputs = outputs._replace(tracks=tracks)
        for index, delay_s in enumerate(delays_s):
            if delay_s:
                off = f"{1000 * abs(delay_s):.1f} ms {'early' if delay_s > 0 else 'late'}"
                warnings.warn(f"{case.name}: track {index} is {off}, and was aligned", InputWarning, 2)
    row = score(scene, torch.from_numpy(outputs.tracks), outputs.azimuth_deg)
    row |= {"count_right": float(len(outputs.tracks) == len(scene.references)), "times_real_time": speed}
    if scene.turns_s:
        error = math.nan if outputs.turns is None else diarisation_error(scene, outputs.turns)
        row |= turn_scores(scene, outputs.tracks) | {"der": error, "found": len(outputs.tracks)}
    return row | _word_scores(said, outputs)


def scene_words(scene: Scene) -> list[Segment]:
    talkers = enumerate(zip(scene.turns_s, scene.words, strict=False))
    return [Segment("", str(k), *span, text) for k, own in talkers for span, text in zip(*own, strict=True)]


def _word_scores(said: Sequence[Segment], outputs: Outputs) -> Row:
    if not said:
        return {}
    return {"lacks_words": True} if outputs.segments is None else word_errors(said, outputs.segments)


@torch.inference_mode()
def _score_told_the_count(scene: Scene, system: System) -> Row:
    """Counting is scored by a run of its own."""
    preset, device, rate = system.preset, system.device, scene.sample_rate
    count, mixture = len(scene.references), torch.from_numpy(scene.mixture).to(device)
    separator = Separator(scene.array, rate, count, preset).to(device)
    start = time.perf_counter()
    result = separator(mixture)
    tracks = (result.linear_sources if system.linear else result.sources).cpu()
    speed = mixture.shape[-1] / rate / (time.perf_counter() - start)
    counter = Separator(None, rate, None, preset) if scene.array is None else Localizer(scene.array, rate, None, preset)
    counted = int(counter.to(device)(mixture).num_sources)
    return score(scene, tracks, result.azimuth_deg.tolist()) | {
        "count_right": float(counted == count),
        "times_real_time": speed,
    }


def _score_recording(case: Case, system: System) -> Row:
    assert case.recording is not None
    array, talkers = system.array, case.talkers()
    if array is None and case.array_file is not None:
        array = MicArray.load(case.array_file, allow_wide=True)
    with open_recording(case.recording) as audio:
        wired = array.channels if array is not None and array.channels else audio.channels
        audio.select((wired if set(wired) <= set(audio.channels) else audio.channels)[:1])
        microphone, rate = np.concatenate([block[0] for block in audio.blocks(BLOCK)]), audio.sample_rate
    if not np.isfinite(microphone).all():
        raise InputError("the recording holds NaN or infinite samples")
    files = [Path(part.path) for part in case.recording.parts]
    outputs, speed = _outputs(case, system, files, array, rate, len(microphone), bool(said := system.true_words(case)))
    before = after = math.nan
    if talkers != 0:  # the model knows only speech
        before = dnsmos(microphone, rate)
        after = dnsmos(max(outputs.tracks, key=np.std), rate) if len(outputs.tracks) else WORST_OPINION
    right = math.nan if talkers is None else float(len(outputs.tracks) == talkers)
    counts = {"found": len(outputs.tracks), "count_right": right}
    return {"dnsmos_mic": before, "dnsmos": after, **counts, "times_real_time": speed, **_word_scores(said, outputs)}


def _outputs(
    case: Case, system: System, audio: Sequence[Path], array: MicArray | None, rate: int, samples: int, has_words: bool
) -> tuple[Outputs, float]:
    if system.outputs is not None:
        return read_outputs(system.outputs.find(case.name, audio), rate, samples), math.nan
    told: dict[str, Any] = {"array": array} if system.turns is None else {"turns": case.folder / system.turns}
    if has_words and system.model is not None:
        told |= {"command": "transcribe", "model": system.model, "language": system.language}
    return separated(audio, rate, samples, preset=system.preset, device=system.device, linear=system.linear, **told)


def columns(rows: Sequence[Row]) -> list[str]:
    return [name for name in dict.fromkeys(name for row in rows for name in row) if name not in NOTES]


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
    def scores(row: Row) -> dict[str, float | None]:
        return {name: None if math.isnan(row.get(name, math.nan)) else row[name] for name in columns(rows)}

    scenes = [{name: row[name] for name in ("scene", "error") if name in row} | scores(row) for row in rows]
    mean = scores(mean_row(rows))
    return json.dumps({"format_version": FORMAT_VERSION, "scenes": scenes, "mean": mean}, indent=1) + "\n"


def as_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    for name, *values in as_cells(rows, 4, ""):
        # A spreadsheet would run a name that begins like a formula.
        csv.writer(text).writerow(["'" * name.lstrip().startswith(("=", "+", "-", "@")) + name, *values])
    return text.getvalue()
