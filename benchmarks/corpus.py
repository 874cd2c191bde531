"""The command on 200 short files, against the same batches held in memory."""

import shutil
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
import torch

from benchmarks.measuring import run_command, show
from benchmarks.sets import scenes
from benchmarks.settings import ARRAY, RATE, Settings
from torchsep import MicArray, Separator, collate
from torchsep.corpus import job
from torchsep.corpus.hardware import default_batch_mb
from torchsep.corpus.inputs import Inputs
from torchsep.corpus.plan import Batch, plan

FILES = 200
PRESET = "fast"  # the less there is to compute, the more the overheads show


def run(settings: Settings) -> None:
    device, repeats = settings.device, settings.repeats
    mixtures, random = [scene.mixture for scene in scenes(settings, "ring")], np.random.default_rng(0)
    clips = {str(n): mixtures[n % len(mixtures)][:, -random.integers(3 * RATE, 7 * RATE) :] for n in range(FILES)}
    audio_s = sum(clip.shape[1] for clip in clips.values()) / RATE
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as outputs:
        for name, clip in clips.items():
            soundfile.write(Path(folder, f"{name}.wav"), clip.T, RATE)
        budget = default_batch_mb(device) * 10**6
        planned = plan(Inputs((Path(folder),)), job.Job(job.Settings("dereverb", "fast"), None), budget)
        batches = [collate([clips[r.name] for r in batch.recordings]) for batch in planned if isinstance(batch, Batch)]

        def in_memory() -> float:
            separator, start = Separator(MicArray.load(ARRAY), RATE, 2, PRESET).to(device), time.perf_counter()
            with torch.inference_mode():
                for batch, lengths in batches:
                    separator(batch.to(device), lengths).sources.cpu()
            return time.perf_counter() - start

        def command(*workers: object) -> float:
            options = ("--array", ARRAY, "--sources", 2, "--preset", PRESET, "--device", device, *workers)
            seconds = run_command("separate", folder, *options, "-o", Path(outputs, "out")).seconds
            shutil.rmtree(Path(outputs, "out"))
            return seconds

        times = [(in_memory(), command("--workers", 1), command()) for _ in range(min(repeats, 3))]
    medians = [statistics.median(column) for column in zip(*times, strict=True)]
    ways = zip(("in memory", "command, --workers 1", "command"), medians, strict=True)
    rows = [[way, audio_s / seconds, medians[0] / seconds] for way, seconds in ways]
    show(f"{FILES} files of 3 to 7 s, start-up included", ["", "times real time", "share of in memory"], rows)
