"""Equal error rates on separated tracks. The two sides of a trial share no words, no room and no device."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import fftconvolve, firwin2, welch
from torch import Tensor
from torch.nn.functional import normalize

from scripts.training.jobs import load, make_each
from scripts.training.sounds import RATE, Library
from scripts.training.voice.tracks import separated
from torchsep.networks.voice import Voice
from torchsep.nn import STFT

TAKE_S, MOST_TAKES, TALKERS = 10, 3, 2
PIECES = {3: 1, 10: 4}  # for each length in seconds, the number of pieces whose vectors are averaged
EQUALISER_TAPS, MOST_GAIN_DB = 65, 13


class Take(NamedTuple):
    """A stretch of one person's speech."""

    who: int
    sound: np.ndarray


def separated_takes(voices: Sequence[np.ndarray], noises: Library, seed: list[int], folder: Path) -> list[Take]:
    """Two or three takes of each voice, each from a scene of its own."""
    takes = []
    for who, speech in enumerate(voices):
        length = min(TAKE_S * RATE, len(speech) // 2)
        takes += [Take(who, speech[k * length :][:length]) for k in range(min(MOST_TAKES, len(speech) // length))]
    count = min(len(takes), max(MOST_TAKES, math.ceil(len(takes) / TALKERS)))
    paths = make_each(partial(_scene, takes, count, noises, seed), count, folder)
    return [Take(who, track.numpy()) for path in paths for who, track in load(path)]


def _scene(takes: list[Take], count: int, noises: Library, seed: list[int], number: int) -> list[tuple[int, Tensor]]:
    own = takes[number::count]
    tracks = separated([take.sound for take in own], noises, np.random.default_rng([*seed, number]))
    return [(take.who, torch.from_numpy(track)) for take, track in zip(own, tracks, strict=True) if track is not None]


def equalised(voices: Sequence[np.ndarray]) -> list[np.ndarray]:
    """All with one long-term spectrum, so that nobody's microphone gives them away."""
    spectra_db = 10 * np.log10([welch(own / own.std(), nperseg=EQUALISER_TAPS - 1)[1] for own in voices])
    gains = 10 ** ((spectra_db.mean(0) - spectra_db).clip(-MOST_GAIN_DB, MOST_GAIN_DB) / 20)
    filters = [firwin2(EQUALISER_TAPS, np.linspace(0, 1, len(own)), own) for own in gains]
    return [fftconvolve(*pair, "same") for pair in zip(voices, filters, strict=True)]


@torch.no_grad()
def trials(voice: Voice, takes: Sequence[Take], seconds: int) -> tuple[Tensor, Tensor]:
    """The cosines between excerpts of different takes: those of one person, and those of two."""
    stft, vectors, labels = STFT(RATE), [], []
    for number, take in enumerate(takes):
        for start in range(0, len(take.sound) - seconds * RATE + 1, seconds * RATE):
            powers = stft(torch.from_numpy(take.sound[start : start + seconds * RATE])).abs().square()
            piece = torch.arange(powers.shape[-1]) * PIECES[seconds] // powers.shape[-1]
            vectors.append(normalize(voice(powers, torch.eye(PIECES[seconds])[:, piece], RATE).mean(0), dim=0))
            labels.append((take.who, number))
    if not vectors:
        return torch.empty(0), torch.empty(0)
    cosines, (person, source) = torch.stack(vectors) @ torch.stack(vectors).T, torch.tensor(labels).T
    counts, is_same = source[:, None] < source, person[:, None] == person
    return cosines[counts & is_same], cosines[counts & ~is_same]


def equal_error_rate(same: Tensor, different: Tensor) -> float:
    """The share of errors at the threshold where both kinds are as common; NaN without trials of both kinds."""
    if not len(same) or not len(different):
        return math.nan
    thresholds = torch.cat([same, different])
    missed = torch.searchsorted(same.sort().values, thresholds) / len(same)
    confused = 1 - torch.searchsorted(different.sort().values, thresholds) / len(different)
    return float(torch.maximum(missed, confused).min())
