"""Checks CUDA against the CPU, and prints the throughput by batch size. It needs torchsep alone, and no data."""

import argparse
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchsep import Dereverberator, InputWarning, MicArray, Separator
from torchsep.cli.printing import say, say_table
from torchsep.corpus.hardware import is_out_of_memory
from torchsep.evaluation.synthetic import synthetic_scene

RATE, RING = 16000, MicArray.circular(8, 0.05)
AGREE_DB = -30.0  # rounding alone stays far below this
PIPELINES: dict[str, Callable[[], torch.nn.Module]] = {
    "Separator fast": partial(Separator, RING, RATE, preset="fast"),
    "Separator quality": partial(Separator, RING, RATE),
    "Separator fast, no array": partial(Separator, None, RATE, preset="fast"),
    "Dereverberator fast": partial(Dereverberator, RATE, "fast"),
}


def tracks(pipeline: torch.nn.Module, waveform: Tensor) -> Tensor:
    """Their way back to the host also waits for the device."""
    result = pipeline(waveform)
    return getattr(result, "sources", result).cpu()


def difference_db(actual: Tensor, expected: Tensor) -> float:
    if actual.shape != expected.shape:  # another count of talkers
        return torch.inf
    return float(20 * ((actual - expected).norm() / expected.norm()).log10())


def throughput(pipeline: torch.nn.Module, batch: Tensor, repeats: int) -> str:
    """Times real time. The first call warms up."""
    seconds = []
    try:
        for _ in range(1 + repeats):
            start = time.perf_counter()
            tracks(pipeline, batch)
            seconds.append(time.perf_counter() - start)
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        return "out of memory"
    return f"{len(batch) * batch.shape[-1] / RATE / statistics.median(seconds[1:]):.1f}"


@torch.inference_mode()
def main(arguments: list[str]) -> int:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 4, 16, 64] if device == "cuda" else [1, 4])
    parser.add_argument("--seconds", type=float, default=10.0, help="of each clip, which has 8 channels")
    parser.add_argument("--repeats", type=int, default=3, help="of each timing")
    settings = parser.parse_args(arguments)
    if min(*settings.batches, settings.repeats) < 1 or not settings.seconds >= 1:
        parser.error("--batches, --seconds and --repeats count from 1")
    if device == "cuda":
        say(f"{torch.cuda.get_device_name()}, torch {torch.__version__}")
    else:
        say("torch sees no CUDA device, so this run compares the CPU with itself. None of its figures is a GPU's.")

    waveform = torch.from_numpy(synthetic_scene(RING, [(60, 0), (200, 0)], settings.seconds, t60_s=0.4).mixture)
    rows, failed = [["", "difference from the CPU, dB", *(f"batch of {size}" for size in settings.batches)]], []
    for name, build in PIPELINES.items():
        pipeline, there = build().to(device), waveform.to(device)
        difference = difference_db(tracks(pipeline, there.repeat(2, 1, 1))[1], tracks(build(), waveform))
        speeds = [throughput(pipeline, there.repeat(size, 1, 1), settings.repeats) for size in settings.batches]
        rows.append([name, f"{difference:.0f}", *speeds])
        failed += [] if difference < AGREE_DB else [name]
    say(f"Times real time on {device}, for clips of {settings.seconds:g} s:")
    say_table(rows)
    say(f"These differ from the CPU's results: {'; '.join(failed)}" if failed else "All agree with the CPU's results.")
    return int(bool(failed))


if __name__ == "__main__":
    warnings.simplefilter("ignore", InputWarning)
    sys.exit(main(sys.argv[1:]))
