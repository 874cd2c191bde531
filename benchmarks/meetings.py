"""Whole meetings as the command separates them, now and at a git revision: one track for each person?"""

import json
import math
import statistics
import tempfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import revisions
from benchmarks.measuring import ratio, show
from benchmarks.noises import noise
from benchmarks.revisions import Revision
from benchmarks.settings import RATE, Settings
from benchmarks.speech import voices
from torchsep import MicArray
from torchsep.evaluation.cases import Outputs, read_outputs
from torchsep.evaluation.meeting_scenes import save_meeting, simulate_meeting
from torchsep.evaluation.metrics import diarisation_error, meeting_scores
from torchsep.evaluation.scenes import ARRAY, TRUE_RTTM, Scene
from torchsep.io.outputs.results import RESULT


class Kind(NamedTuple):
    array: str
    people: int
    event: str | None = None
    motion: str = "seated"
    is_array_known: bool = False
    seconds: float = 120


class Run(NamedTuple):
    tracks: int
    right: int
    astray: float
    sdr: float
    diarisation_error: float
    seconds: float


RING4, RING7, RING8 = "circular:4:0.032", "uma-8", "circular:8:0.1"
KINDS = {
    "still_ring7_4": Kind(RING7, 4, motion="still"),
    "ring7_4": Kind(RING7, 4),
    "ring8_6_array": Kind(RING8, 6, is_array_known=True),
    "ring4_3": Kind(RING4, 3),
    "stereo_3": Kind("linear:2:0.14", 3),
    "line4_4": Kind("linear:4:0.06", 4),
    "ring4_4_array_rare": Kind(RING4, 4, "rare", is_array_known=True),
    "ring7_3_moves": Kind(RING7, 3, "moves"),
    "ring8_4_swap": Kind(RING8, 4, "swap"),
    "ring4_3_turned": Kind(RING4, 3, "turned"),
    "ring7_4_array_behind": Kind(RING7, 4, "behind", is_array_known=True),
    "ring7_3_walking": Kind(RING7, 3, motion="walking"),
}
PRESETS, TRUE_TURNS = ("quality", "fast"), "quality, true turns"
COLUMNS = ["right", "astray", "SDR dB", "diarisation error"]


def run(settings: Settings, kinds: Mapping[str, Kind] = KINDS) -> None:
    runs: dict[str, list[Run]] = {}
    old_name = {preset: f"{preset} at {settings.revision}" for preset in PRESETS}
    with (
        tempfile.TemporaryDirectory() as scratch,
        revisions.running(revisions.ROOT) as now,
        revisions.checkout(settings.revision) as old,
        revisions.running(old) as then,
    ):
        for name, kind in kinds.items():
            (folder := Path(scratch, name)).mkdir()
            save_meeting(scene := draw(name, kind, settings), folder)
            told = {"array": str(folder / ARRAY)} if kind.is_array_known else {}
            systems = {}
            for preset in PRESETS:
                systems[preset], systems[old_name[preset]] = ((code, told | {"preset": preset}) for code in (now, then))
            systems[TRUE_TURNS] = now, {"preset": "quality", "turns": str(folder / TRUE_RTTM)}
            for system, (code, options) in systems.items():
                runs.setdefault(system, []).append(_measure(code, scene, folder, device=settings.device, **options))

    for system in (*PRESETS, TRUE_TURNS):
        rows = [[name, kind.people, *own] for (name, kind), own in zip(kinds.items(), runs[system], strict=True)]
        show(f"Meetings, {system}", ["", "people", "tracks", *COLUMNS, "seconds"], rows)
    rows = []
    for system, own in runs.items():
        _, right, *scores, seconds = zip(*own, strict=True)
        slower = ratio(seconds, [one.seconds for one in runs[old_name[system]]]) if system in PRESETS else math.nan
        rows.append([system, f"{sum(right)} of {len(own)}", *map(statistics.mean, (*scores, seconds)), slower])
    show("Meetings, means", ["", *COLUMNS, "seconds", f"times the time at {settings.revision}"], rows)


def draw(name: str, kind: Kind, settings: Settings) -> Scene:
    random = np.random.default_rng([settings.seed, zlib.crc32(f"meetings/{name}".encode())])
    people = {own[0].path: [utterance.path for utterance in own] for own in voices(settings.speech)}
    return simulate_meeting(
        people,
        kind.people,
        MicArray.load(kind.array),
        random,
        seconds=kind.seconds,
        event=kind.event,
        motion=kind.motion,
        is_array_known=kind.is_array_known,
        noise=noise("machine", round(kind.seconds * RATE), (), random) if random.uniform() < 0.5 else None,
        equalise=kind.event not in (None, "rare"),  # where places mislead, a microphone's colour must not help
    )


def _measure(code: Revision, scene: Scene, folder: Path, **options: str) -> Run:
    samples = scene.mixture.shape[1]
    with tempfile.TemporaryDirectory() as output:
        seconds, written = code.process_file(folder / "mixture.flac", Path(output), **options), Path(output, "mixture")
        if not (written / RESULT).exists():
            raise SystemExit(f"{folder.name} was not separated with {options}")
        has_tracks = json.loads((written / RESULT).read_bytes())["sources"]
        found = read_outputs(written, RATE, samples) if has_tracks else Outputs(np.zeros((0, samples)), [], [])
    scores, error = meeting_scores(scene, found.tracks), diarisation_error(scene, found.turns or [])
    return Run(len(found.tracks), int(scores["right"]), scores["astray"], scores["sdr"], error, seconds)
