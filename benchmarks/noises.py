"""Noises that come from one place in a room. They are synthesised, so that the scenes need nothing but speech.

They share no code with the judge's recipe, since the benchmarks must be new to it.
"""

from collections.abc import Sequence

import numpy as np

from benchmarks.settings import RATE
from benchmarks.speech import Voice, draw

CROWD = 6


def noise(kind: str, samples: int, voices: Sequence[Voice], random: np.random.Generator) -> np.ndarray:
    if kind == "babble":
        crowd = draw(voices, min(CROWD, len(voices)), samples, random)
        return (crowd / crowd.std(1, keepdims=True)).sum(0)
    return {"machine": _machine, "clatter": _clatter, "music": _music}[kind](np.arange(samples) / RATE, random)


def _machine(time_s: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A hum with overtones, in a rush of air that throbs."""
    falling = 1 / np.sqrt(1 + np.fft.rfftfreq(len(time_s), 1 / RATE) / random.uniform(100, 600))
    rush = np.fft.irfft(np.fft.rfft(random.standard_normal(len(time_s))) * falling, len(time_s))
    throb = 1 + 0.3 * np.sin(2 * np.pi * random.uniform(1, 8) * time_s)
    return throb * rush / rush.std() + 0.5 * _tone(time_s, random.uniform(50, 130), random)


def _clatter(time_s: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Four knocks a second, each of which rings at a few unrelated frequencies."""
    sound, ring_s = 0.003 * random.standard_normal(len(time_s)), time_s[: RATE // 2]
    for start in random.integers(len(time_s), size=1 + 4 * len(time_s) // RATE):
        modes = zip(random.uniform(600, 7000, 6), random.uniform(0.01, 0.08, 6), strict=True)
        knock = sum(np.sin(2 * np.pi * hz * ring_s) * np.exp(-ring_s / decay_s) for hz, decay_s in modes)
        knock += 3 * random.standard_normal(len(ring_s)) * np.exp(-ring_s / 0.004)
        sound[start : start + len(knock)] += random.uniform(0.1, 1) * knock[: len(sound) - start]
    return sound


def _music(time_s: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Struck chords of a pentatonic scale, on a steady beat."""
    sound, note_s = np.zeros(len(time_s)), time_s[:RATE]
    for start in range(0, len(time_s), round(random.uniform(0.25, 0.5) * RATE)):
        semitones = random.choice([0, 2, 4, 7, 9], 3) + np.array([0, 12, 24])
        chord = sum(_tone(note_s, 110 * 2 ** (step / 12), random) for step in semitones) * np.exp(-note_s / 0.25)
        sound[start : start + len(chord)] += chord[: len(sound) - start]
    return sound


def _tone(time_s: np.ndarray, pitch_hz: float, random: np.random.Generator) -> np.ndarray:
    return sum(np.sin(2 * np.pi * (k * pitch_hz * time_s + random.uniform())) / k for k in range(1, 9))
