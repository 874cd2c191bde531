"""Compares a GPU with the CPU, times it, and writes one report. It needs no data, and goes on past a failure."""

import argparse
import os
import sys
import warnings
from importlib import import_module
from pathlib import Path

import torch

if not __package__:  # run as a file, perhaps where torchsep is not installed
    sys.path[0] = str(Path(__file__).resolve().parent.parent)

from benchmarks.card.report import Report
from benchmarks.card.setup import Setup
from benchmarks.measuring import hardware
from torchsep import InputWarning

# A capture that fails may spoil the process's CUDA context, so graphs come last.
PARTS = ("agreement", "scores", "throughput", "kernels", "command", "meeting", "graphs")


def parse(arguments: list[str], has_card: bool) -> tuple[Setup, list[str], Path]:
    data = os.environ.get("TORCHSEP_DATA")
    parser = argparse.ArgumentParser(prog="scripts/gpu_check", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    add("--batches", type=int, nargs="+", default=[1, 4, 16, 64] if has_card else [1, 4])
    add("--seconds", type=float, default=10.0, help="of each timed clip, which has 8 channels")
    add("--repeats", type=int, default=3, help="of each timing")
    add("--files", type=int, default=1000 if has_card else 8, help="for the command to separate")
    add("--minutes", type=float, default=60.0 if has_card else 1.0, help="of the meeting")
    add("--meeting", type=Path, help="a recording to repeat for that long; by default, synthetic voices")
    add("--match", default="", help="compare only the cases whose names match this regular expression")
    add("--scenes", type=Path, default=data and Path(data, "scenes/ring8"), help="stored scenes, to score on both")
    add("--report", type=Path, default=Path("gpu_check.txt"), help="the file to write; an earlier report is added to")
    settings = vars(parser.parse_args(arguments))
    parts, path = settings.pop("only"), settings.pop("report")
    setup = Setup("cuda" if has_card else "cpu", **settings)
    if min(*setup.batches, setup.repeats, setup.files) < 1 or not setup.seconds >= 1 or not setup.minutes > 0:
        parser.error("--batches, --seconds, --repeats and --files count from 1, and --minutes is above 0")
    return setup, [part for part in PARTS if part in parts], path


def main(arguments: list[str]) -> int:
    setup, parts, path = parse(arguments, torch.cuda.is_available())
    with Report(path) as report, warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        report.say(hardware(setup.device))
        if setup.device == "cpu":
            report.say("torch sees no CUDA device, so the CPU is compared with itself. No figure here is a GPU's.")
        for part in parts:
            with report.attempt(part):
                import_module(f"benchmarks.card.{part}").run(setup, report)
    return int(bool(report.failures))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
