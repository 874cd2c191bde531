"""The scenes that the benchmarks run on."""

import os
from pathlib import Path

import torch
from torch import Tensor

from torchsep import MicArray
from torchsep.evaluation.metrics import pairwise_sdr
from torchsep.evaluation.scenes import Scene, find_scenes
from torchsep.evaluation.synthetic import synthetic_scene

DATA = Path(os.environ["TORCHSEP_DATA"]) if os.environ.get("TORCHSEP_DATA") else None
RATE = 16000
ARRAY = "circular:8:0.05"


def scenes(name: str, talkers: int = 2) -> list[Scene]:
    """A set of the data folder, or one synthesised scene of 10 s in its place."""
    if DATA is not None:
        return [Scene.load(folder) for folder in find_scenes([DATA / "scenes" / name])]
    return [synthetic_scene(MicArray.load(ARRAY), [(60, 0), (200, 0)][:talkers], 10, t60_s=0.6)]


def sdr(scene: Scene, tracks: Tensor, start_s: int = 0) -> float:
    """The mean over talkers of the best track's SDR."""
    references, tracks = torch.from_numpy(scene.references)[:, start_s * RATE :], tracks.cpu()[:, start_s * RATE :]
    return float(pairwise_sdr(references, tracks[tracks.any(-1)]).amax(1).mean())
