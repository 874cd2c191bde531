"""Dereverberation where there is little to remove, and with few microphones, beside nara_wpe."""

from collections.abc import Callable
from itertools import product

import numpy as np
import torch
from torch import Tensor

from benchmarks import peers
from benchmarks.measuring import show
from benchmarks.settings import ARRAY, RATE, Settings
from benchmarks.speech import draw, voices
from torchsep import Dereverberator, MicArray
from torchsep.evaluation.metrics import pairwise_sdr
from torchsep.evaluation.mixing import mix_scene
from torchsep.evaluation.rooms import Shoebox

ROOMS, DRY_CLIPS = 3, 20


def run(settings: Settings) -> None:
    device, chosen, array = settings.device, voices(settings.speech), MicArray.load(ARRAY)
    random, utterances = np.random.default_rng(settings.seed), [utterance for voice in chosen for utterance in voice]
    systems = [Dereverberator(RATE).to(device), Dereverberator(RATE, "fast").to(device), peers.nara_numpy]
    cases: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for t60_s, _ in product((0.2, 0.3, 0.6), range(ROOMS)):
        centre = random.uniform([2, 2, 1], [3, 2.5, 1.4])
        room = Shoebox(random.uniform([5.5, 4.5, 2.6], [6.5, 5.5, 3]), t60_s, centre + array.positions.numpy(), RATE)
        response = room.response(centre + random.uniform([0.8, -1, 0], [2, 1, 0.4]))
        scene = mix_scene(draw(chosen, 1, 10 * RATE, random), [response], [(0, 0)], array, RATE, 25, random)
        for microphones in (1, 2, 4, 8):
            own = scene.mixture[:: 8 // microphones], scene.references
            cases.setdefault(f"T60 {t60_s} s, {microphones} of 8 microphones", []).append(own)
    clips = (utterances[index].read()[None] for index in random.permutation(len(utterances))[:DRY_CLIPS])
    cases["dry mono speech"] = [(dry, dry) for dry in clips]
    rows = []
    for name, pairs in cases.items():
        scores = np.array([[_sdr(system, *pair, device) for system in systems] for pair in pairs])
        rows.append([name, *scores.mean(0), *scores.min(0)[:2], (scores[:, 0] - scores[:, 2]).min()])
    header = ["", "quality", "fast", "wpe_v8", "worst quality", "worst fast", "quality's least lead"]
    show("Dereverberation, SDR in dB", header, rows)


def _sdr(system: Callable[[Tensor], Tensor], mixture: np.ndarray, reference: np.ndarray, device: str) -> float:
    return float(pairwise_sdr(torch.from_numpy(reference), system(torch.from_numpy(mixture).to(device))[:1].cpu()))
