"""Recorded voices and noises, split between training and validation."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly

from torchsep.errors import InputError
from torchsep.io.audio.recording import read_audio

RATE = 16000
SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3")
HELD_OUT_EVERY = 6
LEAST_GROUPS = 2


class Library:
    """Files in groups, such as one speaker's. A group serves training or validation, never both.

    A group is a subfolder, or the files whose names agree up to the first hyphen.
    """

    def __init__(self, folders: Sequence[Path], held_out: bool) -> None:
        self.groups: list[list[Path]] = []
        chances = []
        for folder in folders:
            groups = [own for k, own in enumerate(_groups(folder)) if (k % HELD_OUT_EVERY == 1) == held_out]
            self.groups += groups
            chances += [len(groups) ** -0.5] * len(groups)  # a small folder is not drowned by a large one
        self.chances = np.array(chances) / sum(chances)

    def draw(self, count: int, samples: int, random: np.random.Generator) -> list[np.ndarray]:
        """Excerpts of different groups, as far as there are enough, each a little faster or slower than it was."""
        chosen = random.choice(len(self.groups), count, count > len(self.groups), self.chances)
        return [_excerpt(self.groups[index], samples, random) for index in chosen]


def _groups(folder: Path) -> list[list[Path]]:
    groups = defaultdict(list)
    for path in sorted(path for path in folder.rglob("*") if path.suffix.lower() in SUFFIXES):
        first, *rest = path.relative_to(folder).parts
        groups[first if rest else path.stem.split("-")[0]].append(path)
    if len(groups) < LEAST_GROUPS:
        raise InputError(
            f"{folder} must hold audio of at least {LEAST_GROUPS} voices or noises, so that one can be held out, but "
            f"it has {len(groups)}; give each its own subfolder, or its own name before the first hyphen"
        )
    return list(groups.values())


def _excerpt(paths: Sequence[Path], samples: int, random: np.random.Generator) -> np.ndarray:
    pace = int(random.integers(17, 27))
    needed, pieces = samples * pace // 20 + 1, []
    while sum(map(len, pieces)) < needed:
        pieces.append(read_sound(paths[random.integers(len(paths))]))
    sound = np.concatenate(pieces)
    start = random.integers(len(sound) - needed + 1)
    return resample_poly(sound[start : start + needed], 20, pace)[:samples]


@lru_cache(1000)
def read_sound(path: Path) -> np.ndarray:
    """The first channel, at unit variance."""
    waveform, rate = read_audio(path)
    sound = resample_poly(waveform[0], RATE, rate)
    if not sound.any():
        raise InputError(f"{path} is silent")
    return np.trim_zeros(sound) / sound.std()
