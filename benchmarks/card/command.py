"""Times `torchsep separate` with its defaults on a folder of recordings, from its start to its end."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import torch

import torchsep
from benchmarks.card.report import Report
from benchmarks.card.setup import RATE, RING_NAME, Setup, clip


def run(setup: Setup, report: Report) -> None:
    if not find_spec("soundfile"):
        report.say("\nThe command is skipped, since it needs soundfile.")
        return
    torch.cuda.empty_cache()  # the command sizes its batches by the free memory
    rows = [["", "seconds", "times real time"]]
    with tempfile.TemporaryDirectory() as temporary:
        inputs = write_folder(Path(temporary, "in"), setup)
        for preset in ("quality", "fast"):
            with report.attempt(f"the command with {preset}"):
                options = "--array", RING_NAME, "--preset", preset, "--device", setup.device
                seconds = separate(inputs, Path(temporary, preset), options, setup.files)
                rows.append([preset, f"{seconds:.1f}", f"{setup.files * setup.seconds / seconds:.0f}"])
    report.table(f"torchsep separate on {setup.files} 16-bit WAV files of {setup.seconds:g} s, start-up included", rows)


def write_folder(folder: Path, setup: Setup) -> Path:
    import soundfile

    folder.mkdir()
    for index in range(setup.files):
        samples = (clip(index, setup.seconds).T * 2**15).short().contiguous().numpy()
        soundfile.write(folder / f"{index:04d}.wav", samples, RATE)
    return folder


def separate(inputs: Path, output: Path, options: Sequence[str], results: int) -> float:
    """The seconds that a new process takes."""
    paths = [str(Path(torchsep.__file__).parent.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment, start = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}, time.perf_counter()
    command = [sys.executable, "-m", "torchsep", "separate", inputs, *options, "-o", output]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    seconds = time.perf_counter() - start
    if done.returncode or len(list(output.glob("*/result.json"))) != results:
        raise RuntimeError(f"status {done.returncode}: {done.stderr[-2000:]}")
    return seconds
