"""Conversations through the command, with rough turns given and with none: quality, time and memory."""

import json
import statistics
import tempfile
from pathlib import Path

import numpy as np
import soundfile
import torch
from pyannote.core import Segment, Timeline
from pyannote.database.util import load_rttm
from pyannote.metrics.diarization import DiarizationErrorRate
from scipy.optimize import linear_sum_assignment

from benchmarks import revisions
from benchmarks.conversation_scenes import write_rttm, write_set
from benchmarks.material import DATA, RATE
from benchmarks.measuring import run_command, show
from torchsep.evaluation.metrics import pairwise_sdr
from torchsep.io.turn_files import read_turns

HELD_OUT_SEED = 2
REMARK_S, MISSING_DB = 1.25, -10.0


def run(device: str, repeats: int) -> None:
    if DATA is None:
        raise SystemExit("these scenes need TORCHSEP_DATA")
    with tempfile.TemporaryDirectory() as folder:
        scratch, table = Path(folder), DATA / "scenes/conversation/five_at_a_table"
        write_set(scratch / "held out", HELD_OUT_SEED)
        scenes = [*sorted(table.parent.iterdir()), *sorted((scratch / "held out").iterdir())]
        rows = [[f"{scene.parent.name}/{scene.name}", *_scores(scene, scratch, device)] for scene in scenes]
        show("Conversations", ["", "SDR, rough turns", "SDR, no turns", "tracks", "diarisation error"], rows)
        _against_no_turns(table, scratch, device, repeats)
        _an_hour(table, scratch, device)


def _scores(scene: Path, scratch: Path, device: str) -> list[float]:
    described, out = json.loads((scene / "scene.json").read_text()), scratch / "out"
    command = ("separate", scene / "mixture.flac", "--device", device, "--overwrite", "-o", out)
    run_command(*command, "--turns", scene / "rough.rttm")
    guided = _sdr_by_turn(scene, described["sources"], out / "mixture")
    run_command(*command, *(("--array", scene / described["array"]) if described["array"] else ()))
    truth, found = (load_rttm(path)["mixture"] for path in (scene / "true.rttm", out / "mixture/activity.rttm"))
    whole = Timeline([Segment(0, soundfile.info(scene / "mixture.flac").duration)])
    error = DiarizationErrorRate(collar=0.5)(truth, found, uem=whole)
    tracks = len(list(out.glob("mixture/*.wav")))
    return [guided, _sdr_by_turn(scene, described["sources"], out / "mixture"), tracks, error]


def _sdr_by_turn(scene: Path, sources: list[dict], result: Path) -> float:
    """Each talker has one track throughout. Turns count by their length, and remarks not at all."""
    tracks = torch.from_numpy(np.stack([soundfile.read(path)[0] for path in result.glob("*.wav")]))
    totals, samples = np.zeros((len(sources), max(len(sources), len(tracks)))), 0
    for own, source in zip(totals, sources, strict=True):
        reference = torch.from_numpy(soundfile.read(scene / source["reference"])[0])
        for span in (slice(int(a * RATE), int(b * RATE)) for a, b in source["turns_s"] if b - a > REMARK_S):
            sdr, sounds = np.full(len(own), MISSING_DB), tracks[:, span].any(-1)
            if sounds.any():
                sdr[sounds.nonzero()[:, 0].tolist()] = pairwise_sdr(reference[None, span], tracks[sounds, span])[0]
            own += sdr.clip(MISSING_DB) * (span.stop - span.start)
            samples += span.stop - span.start
    return totals[linear_sum_assignment(totals, maximize=True)].sum() / samples


def _against_no_turns(scene: Path, scratch: Path, device: str, repeats: int) -> None:
    command = ("separate", scene / "mixture.flac", "--device", device, "--overwrite", "-o")
    with revisions.checkout(revisions.FIRST_RELEASE) as old:
        pairs = [
            (
                run_command(*command, scratch / "new", "--turns", scene / "rough.rttm").seconds,
                run_command(*command, scratch / "old", "--array", scene / "array.json", package=old).seconds,
            )
            for _ in range(repeats)
        ]
    new_s, old_s = map(statistics.median, zip(*pairs, strict=True))
    header = ["", "seconds with turns", f"{revisions.FIRST_RELEASE} without", "ratio"]
    show("The whole process", header, [[scene.name, new_s, old_s, new_s / old_s]])


def _an_hour(scene: Path, scratch: Path, device: str) -> None:
    minute, turns = soundfile.read(scene / "mixture.flac")[0], [turn for _, turn in read_turns(scene / "rough.rttm")]
    with soundfile.SoundFile(scratch / "hour.wav", "w", RATE, minute.shape[1]) as file:
        for _ in range(60):
            file.write(minute)
    repeated = [(int(t.speaker[1:]), 60 * k + t.start_s, 60 * k + t.end_s) for k in range(60) for t in turns]
    write_rttm(scratch / "hour.rttm", "hour", repeated)
    options = ("--turns", scratch / "hour.rttm", "--clips", "--audio-format", "flac", "--device", device)
    r = run_command("separate", scratch / "hour.wav", *options, "-o", scratch / "hour")
    header = ["", "seconds", "times real time", "peak MB"]
    show("An hour, to clips", header, [[f"{minute.shape[1]} channels", r.seconds, 3600 / r.seconds, r.peak_mb]])
