"""Seeded scenes with what real rooms and devices add to a shoebox.

Every scene has unequal microphones that are up to 2 mm out of place, and every second one a table top under
them. `python -m benchmarks.rooms FOLDER SEED` writes a set. Seeds 0 and 1 served for tuning, and
the benchmark scores seed 2, which did not.
"""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from benchmarks.material import DATA, RATE
from benchmarks.scores import compare_systems
from torchsep import MicArray
from torchsep.evaluation.mixing import PointNoise, mix_scene
from torchsep.evaluation.scenes import Scene
from torchsep.evaluation.shoebox import Shoebox
from torchsep.evaluation.simulation import draw_noise, draw_speech
from torchsep.geometry.angles import to_vectors

SAMPLES = 10 * RATE
HELD_OUT_SEED = 2
ARRAYS = ("circular:8:0.05", "circular:4:0.032", "uma-8", "circular:6:0.046", "circular:8:0.1", "linear:6:0.05")


@dataclass(frozen=True)
class Kind:
    talkers: int
    noise: str | None = None
    noise_snr_db: float = 10.0
    levels_db: tuple[float, ...] | None = None
    distances_m: tuple[float, ...] | None = None
    apart_deg: tuple[float, float] = (45, 110)
    sway_m: float = 0.0
    wall: bool = False
    brief: bool = False  # the last talker says one short remark
    layout: str = "array"  # or "stereo", or "scattered" over a table


KINDS = {
    "one": Kind(1),
    "one_by_a_wall": Kind(1, wall=True),
    "one_swaying": Kind(1, "machine", 20, sway_m=0.02),
    "loud_machine": Kind(1, "machine", 0),
    "one_and_dishes": Kind(1, "dishes", 5),
    "one_and_babble": Kind(1, "babble", 5),
    "one_and_music": Kind(1, "music", 5),
    "two": Kind(2),
    "two_by_a_wall": Kind(2, "machine", 15, wall=True),
    "two_swaying": Kind(2, sway_m=0.02),
    "two_and_dishes": Kind(2, "dishes", 8),
    "two_and_music": Kind(2, "music", 8),
    "near_and_far": Kind(2, levels_db=(15, 0), distances_m=(0.18, 1.8)),
    "brief_remark": Kind(2, "machine", 20, levels_db=(0, -8), brief=True),
    "one_behind_another": Kind(2, distances_m=(0.9, 2.0), apart_deg=(0, 3)),
    "three": Kind(3, levels_db=(3, 0, -3)),
    "stereo_one": Kind(1, "machine", 20, layout="stereo"),
    "stereo_two": Kind(2, layout="stereo"),
    "stereo_three": Kind(3, layout="stereo"),
    "scattered_one": Kind(1, "dishes", 10, layout="scattered"),
    "scattered_three": Kind(3, layout="scattered"),
}


def run(device: str, repeats: int) -> None:
    held_out = scene_set(HELD_OUT_SEED)
    sets = {kind: [scene for name, scene in held_out.items() if name[:-2] == kind] for kind in KINDS}
    compare_systems("Held-out rooms", sets, device, {}, ["quality"])


def scene_set(seed: int, each: int = 3) -> dict[str, Scene]:
    names = [(name, copy) for name in KINDS for copy in range(each)]
    return {
        f"{name}_{copy}": make_scene(KINDS[name], np.random.default_rng([seed, index]))
        for index, (name, copy) in enumerate(names)
    }


def make_scene(kind: Kind, random: np.random.Generator) -> Scene:
    assert DATA is not None, "these scenes need the speech and the noise in TORCHSEP_DATA"
    array = _array(kind.layout, random)
    size = random.uniform([5.5, 5, 2.6], [8, 7, 3.3])
    centre = np.array([size[0] / 2, random.uniform(0.2, 0.4) if kind.wall else size[1] / 2, 0.9])
    centre[0] += random.uniform(-0.3, 0.3)
    on_table = random.uniform() < 0.5
    room = Shoebox(
        size,
        random.uniform(0.3, 0.6),
        centre + array.positions.numpy() + random.uniform(-0.002, 0.002, (len(array), 3)),
        RATE,
        centre[2] - random.uniform(0.02, 0.15) if on_table else None,
    )
    places = kind.talkers + (kind.noise is not None)
    steps = random.uniform(*kind.apart_deg, places)
    if kind.wall or not array.positions[:, 1].any():  # all on one side
        azimuth = random.uniform(20, 45) + (np.cumsum(steps) - steps[0]) * 1.05 / max(1.0, places - 1)
    else:
        azimuth = random.uniform(0, 360) + np.cumsum(steps)
    elevation = random.uniform(5, 25, places) if on_table else np.zeros(places)
    directions = to_vectors(torch.from_numpy(azimuth), torch.from_numpy(elevation)).numpy()
    sources = centre + directions * np.array(kind.distances_m or random.uniform(1.1, 2.1, places))[:, None]

    voices = sorted({path.name.split("-")[0]: path for path in sorted(DATA.glob("speech/*/*.flac"))}.values())
    speech = draw_speech(voices, kind.talkers + 8, SAMPLES, RATE, random)
    speech, crowd = speech[: kind.talkers], speech[kind.talkers :]
    if kind.brief:
        loudest = np.convolve(speech[-1] ** 2, np.ones(RATE), "same").argmax()
        speech[-1] *= np.clip((0.6 * RATE - np.abs(np.arange(SAMPLES) - loudest)) / 500, 0, 1)
    noises = []
    if kind.noise is not None:
        dry = (crowd / crowd.std(1, keepdims=True)).sum(0)
        if kind.noise != "babble":
            dry = draw_noise([DATA / f"noise/{kind.noise}.flac"], SAMPLES, RATE, random)
        noises.append(PointNoise(dry, room.response(sources[-1]), kind.noise_snr_db))
    responses = [room.swaying_response(source, kind.sway_m, random) for source in sources[: kind.talkers]]
    angles = list(zip(azimuth % 360, elevation, strict=True))[: kind.talkers]
    scene = mix_scene(speech, responses, angles, array, RATE, 28.0, random, levels_db=kind.levels_db, noises=noises)
    return replace(scene, mixture=_through_unequal_microphones(scene.mixture, random))


def _array(layout: str, random: np.random.Generator) -> MicArray:
    if layout == "stereo":
        return MicArray.linear(2, random.uniform(0.05, 0.3))
    if layout == "scattered":
        return MicArray(random.uniform(-0.5, 0.5, (random.integers(4, 7), 2)))
    return MicArray(MicArray.load(ARRAYS[random.integers(len(ARRAYS))]).positions)


def _through_unequal_microphones(mixture: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Gains of ±2 dB, and a ripple of about 1 dB and 7 degrees."""
    filters = np.eye(1, 4) + 0.08 * random.standard_normal((len(mixture), 4))
    filters *= 10 ** (random.uniform(-2, 2, (len(mixture), 1)) / 20)
    heard = np.stack([np.convolve(row, taps)[:SAMPLES] for row, taps in zip(mixture, filters, strict=True)])
    return (0.9 * heard / np.abs(heard).max()).astype(np.float32)


if __name__ == "__main__":
    for name, scene in scene_set(int(sys.argv[2])).items():
        (folder := Path(sys.argv[1], name)).mkdir(parents=True)
        scene.save(folder)
