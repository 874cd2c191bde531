"""Prints the figures in docs/benchmarks.md."""

import argparse
import os
from importlib import import_module
from pathlib import Path

import torch

from benchmarks.measuring import hardware
from benchmarks.settings import HELD_OUT_SEED, Settings

NAMES = (
    *("speed", "scaling", "operations", "against", "meeting_speed", "live", "long_files", "corpus"),
    *("quality", "recordings", "conversations", "meetings", "transcripts", "mild_rooms", "recognition"),
)


def in_data_folder(name: str) -> Path | None:
    return Path(os.environ["TORCHSEP_DATA"], name) if os.environ.get("TORCHSEP_DATA") else None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", default=NAMES[:2], help=f"of {', '.join(NAMES)}; by default the first two")
    add("--speech", type=Path, default=in_data_folder("speech"), help="a LibriSpeech folder, to build the scenes from")
    add("--seed", type=int, default=HELD_OUT_SEED, help="of the scenes")
    add("--scenes", type=Path, nargs="+", default=[], help="stored sets, for `transcripts`, `quality` and `against`")
    add("--recordings", type=Path, default=in_data_folder("recordings/field"), help="the folder for `recordings`")
    add("--whisper", default="base", help="a Whisper model's size, or its folder")
    add("--rounds", type=int, default=3, help="for `recognition`: in how many rooms each utterance is spoken")
    add("--revision", default="HEAD", help="the git revision to compare with")
    add("--repeats", type=int, default=5, help="of each timing")
    add("--device", default="cpu")
    names = (arguments := vars(parser.parse_args())).pop("names")
    settings = Settings(**arguments)
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown benchmark {unknown.pop()}")
    if min(settings.rounds, settings.repeats) < 1 or settings.seed < 0:
        parser.error("--rounds and --repeats count from 1, and --seed from 0")
    if settings.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch sees no CUDA device")
    print(hardware(settings.device))
    for name in names:
        with torch.no_grad():
            import_module(f"benchmarks.{name}").run(settings)
