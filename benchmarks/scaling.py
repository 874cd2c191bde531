"""How time and memory grow with length and batch size, and what a backward pass takes."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from benchmarks.measuring import compare, ratio, show
from benchmarks.sets import scenes
from benchmarks.settings import RATE, Settings
from torchsep import MicArray, Separator


def run(settings: Settings) -> None:
    device, repeats, scene = settings.device, settings.repeats, scenes(settings, "ring")[0]
    waveform = torch.from_numpy(scene.mixture).to(device)
    inputs = {"10 s": waveform, "100 s": waveform.repeat(1, 10), "10 x 10 s": waveform.repeat(10, 1, 1)}
    rows = []
    for preset in ("fast", "quality"):
        separator = Separator(scene.array, RATE, 2, preset).to(device)
        work = {name: partial(separator, samples) for name, samples in inputs.items()}
        work["4 x 4 s, with backward"] = partial(train, separator, waveform[:, : 4 * RATE].repeat(4, 1, 1))
        blind = Separator(None, RATE, 2, preset).to(device)
        work |= {f"{name}, no array": partial(blind, inputs[name]) for name in ("10 s", "100 s")}
        rows += [
            [f"{preset}, {name}", r.seconds, r.peak_mb] for name, r in compare(work, device, min(repeats, 3)).items()
        ]
    show("Scaling, 8 channels", ["", "seconds", "peak MB"], rows)
    batching(settings)


def batching(settings: Settings) -> None:
    ring, rows = scenes(settings, "ring"), []
    clips = [ring[item % len(ring)].mixture[::2, item * RATE // 5 :][:, : 3 * RATE] for item in range(32)]
    batch = torch.from_numpy(np.stack(clips)).to(settings.device)
    for preset in ("fast", "quality"):
        separator = Separator(MicArray(ring[0].array.positions[::2]), RATE, None, preset).to(settings.device)
        work = {"batch": partial(separator, batch), "calls": lambda own=separator: [own(clip) for clip in batch]}
        together, apart = compare(work, settings.device, settings.repeats).values()
        rows.append([preset, together.seconds, apart.seconds, ratio(apart.runs, together.runs)])
    show("32 clips of 3 s on 4 channels", ["", "one batch, seconds", "32 calls", "times quicker"], rows)


@torch.enable_grad()
def train(separator: Separator, batch: Tensor) -> None:
    separator(batch.detach().requires_grad_()).sources.square().mean().backward()
