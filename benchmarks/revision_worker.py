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
    if kind == "dereverb":
        return torchsep.Dereverberator(RATE, preset).to(device)
    if kind == "separate":
        separator = torchsep.Separator(torchsep.MicArray(json.loads(array)), RATE, talkers, preset).to(device)
        return lambda waveform: separator(waveform).sources
    live = torchsep.StreamingSeparator(torchsep.MicArray(json.loads(array)), RATE, talkers).to(device)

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
        print(json.dumps({"timed": timed, "launches": launches}[name](**arguments)), flush=True)
