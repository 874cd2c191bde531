"""Time and memory of the command on 3 and on 30 minutes."""

import tempfile
from pathlib import Path

import soundfile

from benchmarks.material import ARRAY, RATE, scenes
from benchmarks.measuring import run_command, show


def run(device: str, repeats: int) -> None:
    mixture, rows = scenes("meeting")[0].mixture.T, []
    with tempfile.TemporaryDirectory() as folder:
        for minutes in (3, 30):
            path = Path(folder, f"{minutes}.wav")
            with soundfile.SoundFile(path, "w", RATE, 8) as file:
                for _ in range(minutes * 60 * RATE // len(mixture)):
                    file.write(mixture)
            for preset in ("fast", "quality"):
                r = run_command(
                    "separate",
                    path,
                    "--array",
                    ARRAY,
                    "--preset",
                    preset,
                    "--device",
                    device,
                    "-o",
                    Path(folder, preset),
                )
                rows.append([f"{preset}, {minutes} min", r.seconds, minutes * 60 / r.seconds, r.peak_mb])
    show("Long files, the whole process", ["", "seconds", "times real time", "peak MB"], rows)
