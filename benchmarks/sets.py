"""The sets of scenes that the benchmarks run on. Each is built once for a seed and a speech folder, and then kept."""

import hashlib
import zlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.conversation_scenes import Table, conversation_scene, save
from benchmarks.parallel import in_parallel
from benchmarks.revisions import ROOT
from benchmarks.room_scenes import Kind, room_scene, walking_scene
from benchmarks.settings import ARRAY, Settings
from benchmarks.speech import Voice, voices
from torchsep import MicArray
from torchsep.evaluation.scenes import SCENE, Scene
from torchsep.evaluation.synthetic import synthetic_scene
from torchsep.io.outputs.atomic import staged_folder

CACHE = ROOT / ".scenes"
RECIPES = (
    *(f"benchmarks/{name}.py" for name in ("sets", "room_scenes", "conversation_scenes", "noises", "speech")),
    *(f"torchsep/evaluation/{name}.py" for name in ("mixing", "rooms")),
)


def _twice(**kinds: Kind) -> dict[str, Kind]:
    return {f"{name}_{copy}": kind for name, kind in kinds.items() for copy in range(2)}


SETS: dict[str, dict[str, Kind | Table | None]] = {
    "ring": {
        f"t60_{t60_s}": Kind(2, distances_m=(2, 2), t60_s=(t60_s, t60_s), layout="ideal")
        for t60_s in (0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
    },
    "one_talker": _twice(
        by_a_wall=Kind(1, wall=True),
        swaying=Kind(1, "machine", 20, sway_m=0.02),
        loud_machine=Kind(1, "machine", 0),
        clatter=Kind(1, "clatter", 5),
        babble=Kind(1, "babble", 5),
        music=Kind(1, "music", 5),
    ),
    "two_talkers": _twice(
        by_a_wall=Kind(2, "machine", 15, wall=True),
        swaying=Kind(2, sway_m=0.02),
        clatter=Kind(2, "clatter", 8),
        music=Kind(2, "music", 8),
        near_and_far=Kind(2, levels_db=(15, 0), distances_m=(0.18, 1.8)),
        brief_remark=Kind(2, "machine", 20, levels_db=(0, -8), brief=True),
        one_behind_another=Kind(2, distances_m=(0.9, 2.0), apart_deg=(0, 3)),
    ),
    "more_talkers": _twice(three=Kind(3, levels_db=(3, 0, -3)), four=Kind(4, apart_deg=(45, 90))),
    "stereo": _twice(
        one=Kind(1, "machine", 20, layout="stereo"), two=Kind(2, layout="stereo"), three=Kind(3, layout="stereo")
    ),
    "scattered": _twice(
        one=Kind(1, "clatter", layout="scattered"), two=Kind(2, layout="scattered"), three=Kind(3, layout="scattered")
    ),
    "conversations": {
        "three_on_eight": Table(3, ARRAY),
        "five_on_eight": Table(5, "circular:8:0.1"),
        "six_on_seven": Table(6, "uma-8"),
        "three_on_four": Table(3, "circular:4:0.045"),
        "five_on_four": Table(5, "circular:4:0.032"),
        "four_on_two_devices": Table(4, "circular:4:0.032", devices=2),
    },
    "lone_talker": {"ring": Kind(1, distances_m=(2,), t60_s=(0.6, 0.6), layout="ideal")},
    "walking": {"ring": None},
}


def folders(settings: Settings, name: str) -> dict[str, Path]:
    """Each scene's folder, by the scene's name."""
    chosen = voices(settings.speech)
    recipe = [(ROOT / file).read_text() for file in RECIPES] + [u.path.stem for voice in chosen for u in voice]
    root = CACHE / f"seed{settings.seed}-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:8]}" / name
    missing = [root / scene for scene in SETS[name] if not (root / scene / SCENE).exists()]
    in_parallel(partial(_build, chosen, settings.seed), missing)
    return {scene: root / scene for scene in SETS[name]}


def scenes(settings: Settings, name: str) -> list[Scene]:
    """With no speech at hand, one synthesised scene stands in for each of the two sets that are timed."""
    if settings.speech is None and name in ("ring", "lone_talker"):
        directions_deg = [(60, 0), (200, 0)][: 2 if name == "ring" else 1]
        return [synthetic_scene(MicArray.load(ARRAY), directions_deg, 10, t60_s=0.6)]
    return [Scene.load(folder) for folder in folders(settings, name).values()]


def _build(chosen: Sequence[Voice], seed: int, folder: Path) -> None:
    kind = SETS[folder.parent.name][folder.name]
    random = np.random.default_rng([seed, zlib.crc32(f"{folder.parent.name}/{folder.name}".encode())])
    if kind is None:
        scene = walking_scene(chosen, random)
    else:
        scene = (conversation_scene if isinstance(kind, Table) else room_scene)(kind, chosen, random)
    with staged_folder(folder.parent, folder.name, lambda name: True) as staged:
        save(scene, staged, random)
