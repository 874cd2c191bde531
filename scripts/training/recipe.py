"""The steps from folders of sound to the judge's weights."""

import math
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from pathlib import Path

import numpy as np

from scripts.training.examples import Example, examples
from scripts.training.fitting import calibrate, train, untrained, weights_of
from scripts.training.hearings import Hearing, hear, varied
from scripts.training.jobs import load, make_each, save
from scripts.training.scenes import WALKERS, Draw
from scripts.training.sounds import Library
from torchsep.networks.judge import Judge

CALIBRATE_EVERY = 10  # scenes; these have the held-out voices and noises
LESSONS = (1, 0.5), (2, 1)  # each one's number, and its share of the scenes and the epochs
TRAINING, VALIDATION, WALKING = 0, 1, 2  # streams of random numbers; the last validates on two walkers alone


@dataclass(frozen=True)
class Recipe:
    speech: tuple[Path, ...]
    noise: tuple[Path, ...]
    work: Path
    seed: int
    scenes: int
    epochs: int
    start: Path | None = None  # weights to go on from, in place of the first lesson

    def draw(self, stream: int, number: int) -> Draw:
        held_out = stream != TRAINING or is_for_calibration(number)
        voices, noises = (_library(folders, held_out) for folders in (self.speech, self.noise))
        random = np.random.default_rng([self.seed, stream, number])
        return Draw(voices, noises, random, WALKERS if stream == WALKING else None)

    def weights(self) -> Path:
        """The judge first learns from searches that the truth steers, and then from those that it steers itself."""
        make_each(self._hearing, self.scenes, self.work / "hearings")
        judge, guide = untrained(self.seed) if self.start is None else Judge(self.start), self.start
        for lesson, share in LESSONS[self.start is not None :]:
            scenes, epochs = math.ceil(share * self.scenes), math.ceil(share * self.epochs)
            paths = make_each(partial(self._searches, guide), scenes, self.work / f"examples {lesson}")
            searches = [search for k, path in enumerate(paths) if not is_for_calibration(k) for search in load(path)]
            train(judge, list(chain(*searches)), epochs, self.seed, self.work / f"training {lesson}.pt")
            save(weights_of(judge), guide := self.work / f"judge {lesson}.pt")
        calibrate(judge, [search[-1] for k, path in enumerate(paths) if is_for_calibration(k) for search in load(path)])
        save(weights_of(judge), calibrated := self.work / "judge.pt")
        return calibrated

    def _hearing(self, number: int) -> Hearing:
        draw = self.draw(TRAINING, number)
        return hear(draw.scene(), draw.random)

    def _searches(self, guide: Path | None, number: int) -> list[list[Example]]:
        hearing, random = load(self.work / f"hearings/{number}.pt"), np.random.default_rng([self.seed, number])
        if guide is None:
            return [examples(hearing, None, random)]
        return [examples(own, _judge(guide), random) for own in (hearing, varied(hearing, random))]


def is_for_calibration(number: int) -> bool:
    return number % CALIBRATE_EVERY == CALIBRATE_EVERY - 1


_library, _judge = cache(Library), cache(Judge)
