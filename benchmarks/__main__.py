"""Prints the figures in docs/benchmarks.md. Scenes come from TORCHSEP_DATA, or are synthesised without it."""

import argparse
from importlib import import_module

import torch

from benchmarks.measuring import hardware
from benchmarks.revisions import FIRST_RELEASE

NAMES = (
    "speed",
    "scaling",
    "against",
    "mild_rooms",
    "quality",
    "everyday",
    "rooms",
    "conversations",
    "live",
    "long_files",
    "corpus",
    "recognition",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES[:2], help=f"of {', '.join(NAMES)}; by default the first two")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--revision", default=FIRST_RELEASE, help="the git revision that `against` times")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown benchmark {unknown.pop()}")
    if arguments.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch sees no CUDA device")
    print(hardware(arguments.device))
    for name in arguments.names:
        more = [arguments.revision] if name == "against" else []
        with torch.no_grad():
            import_module(f"benchmarks.{name}").run(arguments.device, arguments.repeats, *more)
