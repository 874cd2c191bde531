"""Runs one revision's pipelines on request. It uses the released interface alone, so that any revision can serve."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchsep

RATE, CHUNK = 16000, 320


class Launches(TorchDispatchMode):
    """Counts every operation, and those among them that are more than a view."""

    operations = kernels = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operations += function.namespace == "aten"
        self.kernels += function.namespace == "aten" and not function.is_view
        return function(*args, **(kwargs or {}))


@cache
def build(kind: str, preset: str, array: str, talkers: int | None, device: str) -> Callable[[torch.Tensor], Any]:
    microphones = None if array == "null" else torchsep.MicArray(json.loads(array))
    if kind == "dereverb":
        return torchsep.Dereverberator(RATE, preset).to(device)
    if kind in ("separate", "search"):
        separator = torchsep.Separator(microphones, RATE, talkers, preset).to(device)
        return lambda waveform: separator(waveform).sources
    live = torchsep.StreamingSeparator(microphones, RATE, talkers).to(device)

    def stream(waveform: torch.Tensor) -> torch.Tensor:
        pieces = [live(chunk).sources for chunk in waveform.split(CHUNK, -1)]
        return torch.cat([*pieces, live.flush().sources], -1)[:, live.delay_samples :]

    return stream


def search_seconds(**request: Any) -> float:
    """The part of a call that finds the talkers. The stage is not public, and is found by its name."""
    talkers, spent = import_module(import_module("torchsep.pipeline.separator").find_talkers.__module__), []

    def search(*arguments: Any, untimed: Callable[..., Any] = talkers.search, **options: Any) -> Any:
        start = time.perf_counter()
        found = untimed(*arguments, **options)
        spent.append(time.perf_counter() - start)
        return found

    with patch.object(talkers, "search", search):
        timed(**request)
    return sum(spent)


def timed(path: str, device: str, **settings: Any) -> float:
    """The output replaces the input in `path`."""
    system, waveform = build(device=device, **settings), torch.from_numpy(np.load(path)).to(device)
    start = time.perf_counter()
    output = system(waveform).cpu()
    seconds = time.perf_counter() - start
    np.save(path, output.numpy())
    return seconds


def launches(preset: str) -> list[int]:
    separator = torchsep.Separator(torchsep.MicArray.circular(8, 0.05), RATE, 2, preset, check_input=False)
    with FakeTensorMode(allow_non_fake_inputs=True):
        separator, waveform = separator.to("cuda"), torch.empty(1, 8, 10 * RATE, device="cuda")
        with Launches() as counted:
            separator(waveform)
    return [counted.operations, counted.kernels]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_grad_enabled(False)
    for line in sys.stdin:
        name, arguments = json.loads(line)
        print(
            json.dumps({"timed": timed, "search": search_seconds, "launches": launches}[name](**arguments)), flush=True
        )
