"""The steps from folders of sound to the voice network's weights."""

import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from scripts.training.jobs import load, make_each, save
from scripts.training.sounds import RATE, Library, read_sound
from scripts.training.voice.crops import Crops
from scripts.training.voice.fitting import train, weights_of, whitening
from scripts.training.voice.tracks import separated

TALKERS, TURN_S = 3, 5  # in a training scene
STEPS_PER_WHITENING_BATCH = 50
ORDER, TRAINING, VALIDATION = range(3)  # streams of random numbers


@dataclass(frozen=True)
class Recipe:
    speech: tuple[Path, ...]
    noise: tuple[Path, ...]
    work: Path
    seed: int
    scenes: int
    steps: int

    def weights(self) -> Path:
        sounds = self.sounds()
        torch.manual_seed(self.seed)
        crops = Crops(sounds)
        voice = train(crops, self.steps, self.work / "training.pt")
        mean, matrix = whitening(voice, crops, math.ceil(self.steps / STEPS_PER_WHITENING_BATCH))
        save(weights_of(voice, mean, matrix), path := self.work / "voice.pt")
        return path

    def sounds(self) -> list[tuple[Tensor, list[Tensor]]]:
        """Each training voice as it was recorded, and its separated turns."""
        voices = library(self.speech, False).groups
        paths = make_each(self._turns, self.scenes, self.work / "tracks")
        turns = [turn for path in paths for turn in load(path)]
        return [
            (torch.from_numpy(speech_of(files)), [track for who, track in turns if who == voice])
            for voice, files in enumerate(voices)
        ]

    def _turns(self, number: int) -> list[tuple[int, Tensor]]:
        voices, random = library(self.speech, False).groups, np.random.default_rng([self.seed, TRAINING, number])
        lap, place = divmod(number, math.ceil(len(voices) / TALKERS))  # everyone speaks once in each lap
        talkers = np.random.default_rng([self.seed, ORDER, lap]).permutation(len(voices))[place * TALKERS :][:TALKERS]
        speech = [speech_of(voices[who]) for who in talkers]
        turns = [np.roll(own, random.integers(len(own)))[: TURN_S * RATE] for own in speech]
        tracks = zip(talkers.tolist(), separated(turns, library(self.noise, False), random), strict=True)
        return [(who, torch.from_numpy(track)) for who, track in tracks if track is not None]


def speech_of(files: list[Path]) -> np.ndarray:
    return np.concatenate([read_sound(path) for path in files]).astype(np.float32)


library = cache(Library)
