"""The time of a whole meeting and of a clip, with no count given: now, at a git revision, and for the peers."""

import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import soundfile
import torch

from benchmarks import peers, revisions
from benchmarks.long_files import write_repeated
from benchmarks.measuring import ratio, show
from benchmarks.meetings import KINDS, draw
from benchmarks.revisions import Revision
from benchmarks.sets import scenes
from benchmarks.settings import RATE, Settings
from torchsep.evaluation.scenes import Scene

MEETING, PEERS_BLOCK_S = "ring4_3", 20


def run(settings: Settings) -> None:
    meeting, ring, rows = draw(MEETING, KINDS[MEETING], settings), scenes(settings, "ring"), []
    with (
        tempfile.TemporaryDirectory() as scratch,
        revisions.running(revisions.ROOT) as now,
        revisions.checkout(settings.revision) as old,
        revisions.running(old) as then,
    ):

        def compare(title: str, work: Sequence[Callable[[Revision], float]]) -> list[float]:
            """The two take turns, after a round to warm up."""
            rounds = [[timed(code) for code in (now, then)] for timed in work * (1 + settings.repeats)]
            ours, theirs = zip(*rounds[len(work) :], strict=True)
            rows.append([title, statistics.median(ours), statistics.median(theirs), ratio(theirs, ours)])
            return list(ours)

        seconds = {}
        for rate in (RATE, 48000):
            write_repeated(audio := Path(scratch, f"{rate}.wav"), meeting.mixture, KINDS[MEETING].seconds, rate)
            seconds[rate] = compare(f"meeting at {rate // 1000} kHz, quality", [partial(_file, audio, settings.device)])
        for title, clips in ("array", ring), ("no array", [replace(scene, array=None) for scene in ring]):
            compare(f"clip, fast, {title}", [partial(_clip, scene, settings.device) for scene in clips])
        peers_s = _peers(Path(scratch, f"{RATE}.wav"), KINDS[MEETING].people)
    show(f"Against {settings.revision}", ["", "seconds", "then", "times as fast"], rows)
    row = ["WPE + AuxIVA, in blocks", peers_s, peers_s / statistics.median(seconds[RATE])]
    show("The meeting at 16 kHz", ["", "seconds", "times our time"], [row])


def _file(audio: Path, device: str, code: Revision) -> float:
    with tempfile.TemporaryDirectory() as output:
        return code.process_file(audio, Path(output), device=device)


def _clip(scene: Scene, device: str, code: Revision) -> float:
    return code.run(scene, "separate", "fast", None, device)[0]


def _peers(audio: Path, people: int) -> float:
    """They are told the count. Nothing matches their blocks' outputs to one another, and nothing is written."""
    start = time.perf_counter()
    for block in torch.from_numpy(soundfile.read(audio, dtype="float32")[0].T).split(PEERS_BLOCK_S * RATE, -1):
        peers.quick_wpe_auxiva(block, people)
    return time.perf_counter() - start
