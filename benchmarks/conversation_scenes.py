"""Seeded conversations: people round a table in quick turns, with short remarks, swaying heads and a machine.

`python -m benchmarks.conversation_scenes FOLDER SEED` writes a set. Seeds 0 and 1 served for tuning, and the benchmark
scores seed 2, which did not.
"""

import json
import sys
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import torch

from benchmarks.material import DATA, RATE
from torchsep import MicArray
from torchsep.evaluation.mixing import PointNoise, mix_scene
from torchsep.evaluation.scenes import SCENE, Scene
from torchsep.evaluation.shoebox import Shoebox
from torchsep.evaluation.simulation import draw_noise
from torchsep.geometry.angles import to_vectors

DURATION_S = 60
REMARK_S = 1.0
ROUGH_S = 0.25


class Kind(NamedTuple):
    talkers: int
    array: str
    devices: int = 1  # several lie apart on the table, and their positions are not told


KINDS = {
    "five_on_eight": Kind(5, "circular:8:0.1"),
    "six_on_seven": Kind(6, "uma-8"),
    "five_on_four": Kind(5, "circular:4:0.032"),
    "three_on_four": Kind(3, "circular:4:0.045"),
    "four_on_two_devices": Kind(4, "circular:4:0.032", devices=2),
}
Turn = tuple[int, float, float]  # talker, start and end


def write_set(folder: Path, seed: int) -> None:
    for index, (name, kind) in enumerate(KINDS.items()):
        random, own = np.random.default_rng([seed, index]), folder / name
        turns = _turns(kind.talkers, random)
        own.mkdir(parents=True)
        _scene(kind, turns, random).save(own)
        described = json.loads((own / SCENE).read_text())
        for talker, source in enumerate(described["sources"]):
            source["turns_s"] = [[start, end] for who, start, end in turns if who == talker]
        (own / SCENE).write_text(json.dumps(described))
        rough = [
            (who, max(0, start + random.uniform(-ROUGH_S, ROUGH_S)), end + random.uniform(-ROUGH_S, ROUGH_S))
            for who, start, end in turns
            if end - start > REMARK_S
        ]
        write_rttm(own / "true.rttm", "mixture", turns)
        write_rttm(own / "rough.rttm", "mixture", rough)


def write_rttm(path: Path, name: str, turns: list[Turn]) -> None:
    lines = (f"SPEAKER {name} 1 {a:.2f} {b - a:.2f} <NA> <NA> P{who} <NA> <NA>\n" for who, a, b in turns)
    path.write_text("".join(lines))


def _turns(talkers: int, random: np.random.Generator) -> list[Turn]:
    """Everyone speaks in each round. A turn may begin before the last has ended, or hold another's remark."""
    turns: list[Turn] = []
    start, queue = 0.3, list[int]()
    while start < DURATION_S - 2:
        queue = queue or [int(who) for who in random.permutation(talkers)]
        who, end = queue.pop(), min(DURATION_S - 0.3, start + random.uniform(1.5, 6))
        turns.append((who, max([start] + [b + 0.3 for other, _, b in turns if other == who]), end))
        if end - start > 3.5 and random.uniform() < 0.6:
            at, other = random.uniform(start + 1.3, end - 2), (who + random.integers(1, talkers)) % talkers
            turns.append((int(other), at, at + random.uniform(0.6, REMARK_S - 0.02)))
        start = end + random.uniform(-1.0, 0.5)
    return [(who, round(start, 2), round(end, 2)) for who, start, end in turns if end - start > 0.5]


def _speech(talkers: int, turns: list[Turn], random: np.random.Generator) -> np.ndarray:
    assert DATA is not None, "these scenes need the speech and the noise in TORCHSEP_DATA"
    files = sorted(DATA.glob("speech/*/*.flac"))
    voices = [list(own) for _, own in groupby(files, lambda path: path.name.split("-")[0])]
    speech = np.zeros((talkers, DURATION_S * RATE))
    for talker, voice in enumerate(random.choice(len(voices), talkers, replace=False)):
        pieces = np.concatenate([soundfile.read(path)[0] for path in voices[voice]])
        pieces = pieces[: len(pieces) // 4000 * 4000].reshape(-1, 4000)
        stock = pieces[pieces.std(1) > 0.1 * pieces.std()].flatten()  # without the long pauses
        for start, end in ((round(a * RATE), round(b * RATE)) for who, a, b in turns if who == talker):
            edges = np.minimum(np.arange(end - start), np.arange(end - start)[::-1]).clip(max=320) / 320
            speech[talker, start:end] = edges * np.resize(np.roll(stock, random.integers(len(stock))), end - start)
    return speech


def _scene(kind: Kind, turns: list[Turn], random: np.random.Generator) -> Scene:
    assert DATA is not None
    device = MicArray.load(kind.array).positions.numpy()
    array = MicArray(np.concatenate([device + np.array([0.7 * k, 0.1 * k, 0]) for k in range(kind.devices)]))
    size = random.uniform([5.5, 5, 2.6], [8, 7, 3.3])
    centre = np.array([*size[:2] / 2 + random.uniform(-0.3, 0.3, 2), 0.85])
    room = Shoebox(size, random.uniform(0.35, 0.55), centre + array.positions.numpy(), RATE)
    places = kind.talkers + 1
    azimuth = random.uniform(0, 360) + (np.arange(places) + random.uniform(-0.2, 0.2, places)) * 360 / places
    elevation = random.uniform(8, 20, places)
    directions = to_vectors(torch.from_numpy(azimuth), torch.from_numpy(elevation)).numpy()
    sources = centre + directions * random.uniform(1.1, 1.9, (places, 1))
    speech = _speech(kind.talkers, turns, random)
    shares = (speech != 0).mean(1)  # the mixer evens out the levels over the whole time, pauses included
    machine = draw_noise([DATA / "noise/machine.flac"], DURATION_S * RATE, RATE, random)
    scene = mix_scene(
        speech,
        [room.swaying_response(source, 0.01, random) for source in sources[:-1]],
        list(zip(azimuth % 360, elevation, strict=True))[:-1],
        array,
        RATE,
        25.0,
        random,
        levels_db=list(random.uniform(-4, 4, kind.talkers) + 10 * np.log10(shares)),
        noises=[PointNoise(machine, room.response(sources[-1]), 20.0)],
    )
    return replace(scene, array=array if kind.devices == 1 else None)


if __name__ == "__main__":
    write_set(Path(sys.argv[1]), int(sys.argv[2]))
