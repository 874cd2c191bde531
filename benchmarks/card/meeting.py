"""Times one long recording from its file to its tracks, with nothing given."""

import shutil
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import torch

import torchsep
from benchmarks.card.command import separate
from benchmarks.card.report import Report
from benchmarks.card.setup import AZIMUTHS_DEG, RATE, Setup, clip


def run(setup: Setup, report: Report) -> None:
    if not find_spec("soundfile"):
        report.say("\nThe meeting is skipped, since it needs soundfile.")
        return
    torch.cuda.empty_cache()
    with tempfile.TemporaryDirectory() as temporary:
        audio, output = Path(temporary, "meeting.wav"), Path(temporary, "out")
        channels, rate = _write(audio, setup)
        seconds = {"the command, start-up included": separate(audio, output, ("--device", setup.device), 1)}
        for _ in range(2):  # the first call warms up
            shutil.rmtree(output)
            start = time.perf_counter()
            (done,) = torchsep.process_files(audio, output, device=setup.device)
            seconds["process_files, in a running program"] = time.perf_counter() - start
    rows = [[name, f"{own:.1f}", f"{60 * setup.minutes / own:.0f}"] for name, own in seconds.items()]
    title = f"A meeting of {setup.minutes:g} minutes, {channels} channels at {rate} Hz"
    report.table(f"{title}, into {done.result['num_sources']} tracks", [["", "seconds", "times real time"], *rows])


def _write(audio: Path, setup: Setup) -> tuple[int, int]:
    import soundfile

    if setup.meeting is None:
        samples, rate = torch.cat([clip(k, setup.seconds) for k in range(len(AZIMUTHS_DEG))], -1).T.numpy(), RATE
    else:
        samples, rate = soundfile.read(setup.meeting, dtype="float32", always_2d=True)
    total = round(60 * setup.minutes * rate)
    with soundfile.SoundFile(audio, "w", rate, samples.shape[1], format="RF64") as file:
        for done in range(0, total, len(samples)):
            file.write(samples[: total - done])
    return samples.shape[1], rate
