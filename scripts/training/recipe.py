"""The steps from folders of sound to the judge's weights."""

from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np

from scripts.training.examples import Example, examples
from scripts.training.fitting import calibrate, train, untrained, weights_of
from scripts.training.hearings import Hearing, hear, varied
from scripts.training.jobs import load, make_each, save
from scripts.training.scenes import Draw
from scripts.training.sounds import Library
from torchsep.networks.judge import Judge

CALIBRATE_EVERY = 10  # scenes; these have the held-out voices and noises
TRAINING, VALIDATION = 0, 1  # streams of random numbers


@dataclass(frozen=True)
class Recipe:
    speech: tuple[Path, ...]
    noise: tuple[Path, ...]
    work: Path
    seed: int
    scenes: int
    epochs: int

    def draw(self, stream: int, number: int) -> Draw:
        held_out = stream == VALIDATION or is_for_calibration(number)
        voices, noises = (_library(folders, held_out) for folders in (self.speech, self.noise))
        return Draw(voices, noises, np.random.default_rng([self.seed, stream, number]))

    def weights(self) -> Path:
        """The judge learns from searches that the truth steers, and then also from those that it steers itself."""
        make_each(self._hearing, self.scenes, self.work / "hearings")
        judge, guide, seen = untrained(self.seed), None, []
        for lesson, epochs in enumerate((max(1, self.epochs // 2), self.epochs), 1):
            paths = make_each(partial(self._examples, guide), self.scenes, self.work / f"examples {lesson}")
            seen += [one for k, path in enumerate(paths) if not is_for_calibration(k) for one in load(path)]
            train(judge, seen, epochs, self.seed, self.work / f"training {lesson}.pt")
            save(weights_of(judge), guide := self.work / f"judge {lesson}.pt")
        calibrate(judge, [one for k, path in enumerate(paths) if is_for_calibration(k) for one in load(path)])
        save(weights_of(judge), calibrated := self.work / "judge.pt")
        return calibrated

    def _hearing(self, number: int) -> Hearing:
        draw = self.draw(TRAINING, number)
        return hear(draw.scene(), draw.random)

    def _examples(self, guide: Path | None, number: int) -> list[Example]:
        hearing, random = load(self.work / f"hearings/{number}.pt"), np.random.default_rng([self.seed, number])
        if guide is None:
            return examples(varied(hearing, random), None, random)
        return examples(hearing, _judge(guide), random)


def is_for_calibration(number: int) -> bool:
    return number % CALIBRATE_EVERY == CALIBRATE_EVERY - 1


_library, _judge = cache(Library), cache(Judge)
