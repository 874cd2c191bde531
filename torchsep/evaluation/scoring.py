"""A row of scores for a scene, from a preset or from another system's files; and tables of such rows."""

import csv
import io
import json
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchsep.errors import InputError
from torchsep.evaluation.metrics import score
from torchsep.evaluation.scenes import Scene, fit_length
from torchsep.io.folders import AUDIO_SUFFIXES, natural_order
from torchsep.io.recording import read_audio
from torchsep.io.resampling import resample
from torchsep.io.results import FORMAT_VERSION, RESULT
from torchsep.pipeline import Localizer, Separator
from torchsep.text import decode

COLUMNS = ("sdr", "sir", "sar", "si_sdr", "pesq", "stoi", "azimuth_error_deg", "count_right", "times_real_time")
Row = dict[str, Any]


@torch.inference_mode()
def score_preset(scene: Scene, preset: str, device: str = "cpu", linear: bool = False) -> Row:
    """Separation is told the number of talkers. Counting is scored by a run of its own."""
    count, mixture = len(scene.references), torch.from_numpy(scene.mixture).to(device)
    separator = Separator(scene.array, scene.sample_rate, count, preset).to(device)
    start = time.perf_counter()
    result = separator(mixture)
    tracks = (result.linear_sources if linear else result.sources).cpu()
    speed = mixture.shape[-1] / scene.sample_rate / (time.perf_counter() - start)
    rate = scene.sample_rate
    counter = Separator(None, rate, None, preset) if scene.array is None else Localizer(scene.array, rate, None, preset)
    counted = int(counter.to(device)(mixture).num_sources)
    return score(scene, tracks, result.azimuth_deg.tolist()) | {
        "count_right": float(counted == count),
        "times_real_time": speed,
    }


def score_outputs(scene: Scene, folder: Path) -> Row:
    """Every channel of every audio file in `folder` is a track. A result.json gives their directions."""
    if not folder.is_dir():
        raise InputError(f"no outputs in {folder}: expected a folder for each scene, named like it")
    tracks, azimuth_deg, directions = [], [], _stated_azimuths(folder / RESULT)
    for path in sorted((path for path in folder.iterdir() if path.suffix.lower() in AUDIO_SUFFIXES), key=natural_order):
        waveform, rate = read_audio(path)
        if not np.isfinite(waveform).all():
            raise InputError(f"{path} holds NaN or infinite samples")
        for track in resample(torch.from_numpy(waveform), rate, scene.sample_rate).numpy():
            tracks.append(fit_length(track, scene.mixture.shape[1]))
            azimuth_deg.append(directions.get(path.name))
    stacked = torch.from_numpy(np.array(tracks).reshape(len(tracks), scene.mixture.shape[1]))
    right = float(len(tracks) == len(scene.references))
    return score(scene, stacked, azimuth_deg) | {"count_right": right, "times_real_time": math.nan}


def mean_row(rows: list[Row]) -> Row:
    columns = {name: [row[name] for row in rows if not math.isnan(row[name])] for name in COLUMNS}
    return {"scene": "mean"} | {
        name: sum(values) / len(values) if values else math.nan for name, values in columns.items()
    }


def as_json(rows: list[Row]) -> str:
    *scenes, mean = (
        {name: None if value != value else value for name, value in row.items()} for row in [*rows, mean_row(rows)]
    )
    del mean["scene"]
    return json.dumps({"format_version": FORMAT_VERSION, "scenes": scenes, "mean": mean}, indent=1) + "\n"


def as_csv(rows: list[Row]) -> str:
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(["scene", *COLUMNS])
    for row in [*rows, mean_row(rows)]:
        # A spreadsheet would run a name that begins like a formula.
        name = "'" * row["scene"].lstrip().startswith(("=", "+", "-", "@")) + row["scene"]
        table.writerow([name, *("" if math.isnan(row[column]) else f"{row[column]:.4f}" for column in COLUMNS)])
    return text.getvalue()


def _stated_azimuths(path: Path) -> dict[str, float | None]:
    if not path.exists():
        return {}
    try:
        sources = json.loads(decode(path.read_bytes()))["sources"]
        return {s["file"]: None if s.get("azimuth_deg") is None else float(s["azimuth_deg"]) for s in sources}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f'{path} should hold {{"sources": [{{"file", "azimuth_deg"}}]}}: {error!r}') from None
