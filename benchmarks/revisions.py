"""Any git revision of torchsep, to be timed in the same run as the present code."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep.evaluation.scenes import Scene

ROOT = Path(__file__).parents[1]


@contextmanager
def checkout(revision: str) -> Iterator[Path]:
    """A folder that holds the revision's package."""
    done = subprocess.run(["git", "archive", revision, "torchsep"], cwd=ROOT, capture_output=True)
    if done.returncode:
        raise SystemExit(f"cannot check out {revision}: {done.stderr.decode().strip()}")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
        yield Path(folder)


class Revision:
    """A process of `revision_worker.py`."""

    def __init__(self, process: subprocess.Popen, scratch: Path) -> None:
        self.process, self.scratch = process, scratch

    def _timed(self, **arguments: Any) -> float:
        print(json.dumps(arguments), file=self.process.stdin, flush=True)
        if not (answer := self.process.stdout.readline()):
            raise SystemExit("the revision's process failed")
        return float(answer)

    def run(self, scene: Scene, kind: str, preset: str, talkers: int | None, device: str) -> tuple[float, Tensor]:
        """The seconds that one call takes, and its output."""
        np.save(self.scratch, scene.mixture)
        time.sleep(0.3)  # the other process's idle threads spin for a while
        settings = {"kind": kind, "preset": preset, "talkers": talkers, "device": device}
        array = json.dumps(None if scene.array is None else scene.array.positions.tolist())
        seconds = self._timed(path=str(self.scratch), array=array, **settings)
        return seconds, torch.from_numpy(np.load(self.scratch))

    def process_file(self, audio: Path, output: Path, **options: str) -> float:
        """The seconds that `process_files` takes."""
        time.sleep(0.3)
        return self._timed(inputs=str(audio), output=str(output), **options)


@contextmanager
def running(package: Path) -> Iterator[Revision]:
    """`package` is a folder that holds torchsep."""
    command = [sys.executable, "-P", ROOT / "benchmarks/revision_worker.py"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(package)}, **pipes) as process,
    ):
        yield Revision(process, Path(folder, "audio.npy"))
