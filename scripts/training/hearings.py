"""What the search is given of a scene, and the truth about it. This is the slow part, so it is kept on disk."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from scripts.training.scenes import TrainingScene
from torchsep import Separator
from torchsep.functional.clustering.subsample import take_subsample
from torchsep.functional.support.linalg import nonzero, power
from torchsep.limits import MAX_COUNTED_SOURCES
from torchsep.nn import MCLP
from torchsep.pipeline.bands import band_at
from torchsep.pipeline.entry import Batch
from torchsep.pipeline.presets import separating_mclp
from torchsep.pipeline.search import steered_masks

FRONTS = {"fast": 0.55, "quality": 0.35, "unweighted": 0.06, "no prediction": 0.04}
FAINT = 0.5  # of a band's mean power: a point at this level counts half
SHORTEST_FRAMES = 60


class Hearing(NamedTuple):
    spectrum: Tensor  # (channel, band, frame): the subsample's
    layout: tuple[int, ...]  # as a plain tuple, which loads safely
    steered: Tensor | None  # (source, band, frame): the masks that directions propose
    truth: Tensor  # (talker + 1, band, frame): each one's share of each point, times the point's weight


def hear(scene: TrainingScene, random: np.random.Generator) -> Hearing:
    front, rate = random.choice(list(FRONTS), p=list(FRONTS.values())), scene.sample_rate
    # The search takes only every second band, so the others need no MCLP.
    separator = Separator(scene.array, rate, None, "fast", check_input=False).for_listening()
    separator.mclp = _mclp(front, rate, separator.bands.step)
    dry = separator.prepare(Batch(torch.from_numpy(scene.mixture), None)).spectra.dry
    subsample, steered = take_subsample(dry, rate), None
    if scene.array is not None:
        steered = steered_masks(separator.search.chain, dry, subsample, MAX_COUNTED_SOURCES, None)
        steered = steered[steered.amax((1, 2)) > 0].half()
    parts = power(subsample.sample(separator.bands.of(separator.stft(torch.from_numpy(scene.parts)))))
    truth = parts / nonzero(parts.sum(0) + FAINT * parts.sum(0).mean(-1, keepdim=True))
    return Hearing(subsample.spectrum, tuple(subsample.layout), steered, truth.half())


def _mclp(front: str, rate: int, band_step: int) -> MCLP | None:
    if front == "unweighted":
        return MCLP(taps=30, coefficients=80, iterations=4, halve_taps_from=band_at(2000 / band_step, rate))
    return None if front == "no prediction" else separating_mclp(front, rate, band_step)


def varied(hearing: Hearing, random: np.random.Generator) -> Hearing:
    """Another scene at little cost: a part of it, without the array, and perhaps with fewer microphones."""
    (channels, _, frames), talkers = hearing.spectrum.shape, len(hearing.truth) - 1
    kept = random.integers(min(channels, max(2, talkers)), channels + 1) if random.uniform() < 0.6 else channels
    length = max(min(frames, SHORTEST_FRAMES), round(frames * random.uniform(0.5, 1)))
    part = slice(start := random.integers(frames - length + 1), start + length)
    spectrum = hearing.spectrum[random.permutation(channels)[:kept].tolist(), :, part]
    return Hearing(spectrum, hearing.layout, None, hearing.truth[..., part])
