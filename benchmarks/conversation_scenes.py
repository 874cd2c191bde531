"""Seeded conversations: people round a table in quick turns, with short remarks, swaying heads and a machine."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.noises import noise
from benchmarks.settings import RATE
from benchmarks.speech import Voice, without_pauses
from torchsep import MicArray
from torchsep.evaluation.mixing import PointNoise, mix_scene
from torchsep.evaluation.rooms import Shoebox, toward
from torchsep.evaluation.scenes import Scene
from torchsep.io.outputs.results import write_rttm

DURATION_S = 60
REMARK_S = 1.0
ROUGH_S, ROUGH = 0.25, "rough.rttm"
FADE = RATE // 50
Turn = tuple[int, float, float]  # talker, start and end


class Table(NamedTuple):
    talkers: int
    array: str
    devices: int = 1  # several lie apart on the table, and their positions are not told


def conversation_scene(table: Table, voices: Sequence[Voice], random: np.random.Generator) -> Scene:
    turns, speech = _turns(table.talkers, random), np.zeros((table.talkers, DURATION_S * RATE))
    for talker, voice in enumerate(random.choice(len(voices), table.talkers, replace=False)):
        stock = without_pauses(voices[voice])
        for start, end in ((round(a * RATE), round(b * RATE)) for who, a, b in turns if who == talker):
            edges = np.minimum(np.arange(end - start), np.arange(end - start)[::-1]).clip(max=FADE) / FADE
            speech[talker, start:end] = edges * np.resize(np.roll(stock, random.integers(len(stock))), end - start)
    return round_a_table(table, speech, turns, random)


def round_a_table(table: Table, speech: np.ndarray, turns: Sequence[Turn], random: np.random.Generator) -> Scene:
    device = MicArray.load(table.array).positions.numpy()
    array = MicArray(np.concatenate([device + np.array([0.7 * k, 0.1 * k, 0]) for k in range(table.devices)]))
    size = random.uniform([5.5, 5, 2.6], [8, 7, 3.3])
    centre = np.array([*size[:2] / 2 + random.uniform(-0.3, 0.3, 2), 0.85])
    room = Shoebox(size, random.uniform(0.35, 0.55), centre + array.positions.numpy(), RATE)
    places = len(speech) + 1
    azimuth = random.uniform(0, 360) + (np.arange(places) + random.uniform(-0.2, 0.2, places)) * 360 / places
    elevation = random.uniform(8, 20, places)
    sources = centre + toward(azimuth, elevation) * random.uniform(1.1, 1.9, (places, 1))
    shares = (speech != 0).mean(1)  # the mixer evens out the levels over the whole time, pauses included
    scene = mix_scene(
        speech,
        [room.swaying_response(source, 0.01, random) for source in sources[:-1]],
        list(zip(azimuth % 360, elevation, strict=True))[:-1],
        array,
        RATE,
        25.0,
        random,
        levels_db=list(random.uniform(-4, 4, len(speech)) + 10 * np.log10(shares)),
        noises=[PointNoise(noise("machine", speech.shape[1], (), random), room.response(sources[-1]), 20.0)],
    )
    scene = replace(scene, turns_s=[[(a, b) for who, a, b in turns if who == talker] for talker in range(len(speech))])
    return scene if table.devices == 1 else scene.without_array()


def save(scene: Scene, folder: Path, random: np.random.Generator) -> None:
    """A conversation also gets turns as a diariser might give them: a little off, and without the remarks."""

    def rough(turns: Iterable[tuple[float, float]]) -> list[list[float]]:
        return [(turn + random.uniform(-ROUGH_S, ROUGH_S, 2)).clip(0) for turn in turns if turn[1] - turn[0] > REMARK_S]

    scene.save(folder)
    if scene.turns_s:
        write_rttm(folder / ROUGH, "mixture", {f"P{who}": rough(turns) for who, turns in enumerate(scene.turns_s)})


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
