"""Runs one revision's pipelines on request. It uses the released interface alone, so that any revision can serve."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch

import torchsep

RATE, CHUNK = 16000, 320


@cache
def build(kind: str, preset: str, array: str, talkers: int | None, device: str) -> Callable[[torch.Tensor], Any]:
    microphones = None if array == "null" else torchsep.MicArray(json.loads(array))
    if kind == "dereverb":
        return torchsep.Dereverberator(RATE, preset).to(device)
    if kind == "separate":
        separator = torchsep.Separator(microphones, RATE, talkers, preset).to(device)
        return lambda waveform: separator(waveform).sources
    live = torchsep.StreamingSeparator(microphones, RATE, talkers).to(device)

    def stream(waveform: torch.Tensor) -> torch.Tensor:
        pieces = [live(chunk).sources for chunk in waveform.split(CHUNK, -1)]
        return torch.cat([*pieces, live.flush().sources], -1)[:, live.delay_samples :]

    return stream


def timed(path: str, device: str, **settings: Any) -> float:
    """The output replaces the input in `path`."""
    system, waveform = build(device=device, **settings), torch.from_numpy(np.load(path)).to(device)
    start = time.perf_counter()
    output = system(waveform).cpu()
    seconds = time.perf_counter() - start
    np.save(path, output.numpy())
    return seconds


def timed_files(**options: Any) -> float:
    start = time.perf_counter()
    torchsep.process_files(**options)
    return time.perf_counter() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_grad_enabled(False)
    for line in sys.stdin:
        request = json.loads(line)
        print((timed_files if "inputs" in request else timed)(**request), flush=True)
