"""Scenes made from nothing: synthesised voices in a statistical room. They need no data and no extra."""

from collections.abc import Sequence

import numpy as np
import torch

from torchsep.evaluation.mixing import mix_scene
from torchsep.evaluation.rooms import room_response
from torchsep.evaluation.scenes import Scene
from torchsep.geometry import MicArray

PITCHES_HZ = (115, 205, 150, 240)
VOWEL_FORMANTS_HZ = np.array(
    [[750, 1200, 2600], [280, 2250, 2950], [320, 800, 2350], [500, 1850, 2550], [520, 900, 2500]]
)


def synthetic_scene(
    array: MicArray,
    directions_deg: Sequence[tuple[float, float]],
    duration_s: float = 6.0,
    *,
    sample_rate: int = 16000,
    t60_s: float = 0.5,
    snr_db: float = 25.0,
    seed: int = 0,
) -> Scene:
    """One voice at each (azimuth, elevation). With `t60_s` zero there is no room."""
    random = np.random.default_rng(seed)
    samples = round(duration_s * sample_rate)
    speech = [voice(samples, sample_rate, PITCHES_HZ[k % len(PITCHES_HZ)], random) for k in range(len(directions_deg))]
    responses = [room_response(array, *direction, sample_rate, t60_s, random) for direction in directions_deg]
    return mix_scene(np.stack(speech), responses, directions_deg, array, sample_rate, snr_db, random, t60_s=t60_s)


def voice(samples: int, sample_rate: int, pitch_hz: float, random: np.random.Generator) -> np.ndarray:
    """Babble: gliding vowels, hisses and pauses."""
    pieces: list[np.ndarray] = []
    length = 0
    while length < samples:
        count = round(random.uniform(0.1, 0.25) * sample_rate)
        kind = random.choice(["vowel", "hiss", "pause"], p=[0.6, 0.18, 0.22]) if pieces else "vowel"
        if kind == "pause":
            piece = np.zeros(count)
        else:
            piece = (
                _vowel(count, sample_rate, pitch_hz, random)
                if kind == "vowel"
                else np.diff(random.standard_normal(count + 1))
            )
            loudness = random.uniform(0.4, 1) * (1 if kind == "vowel" else 0.2)
            piece = piece / piece.std() * loudness * np.hanning(count) ** 0.7
        pieces.append(piece)
        length += count
    return np.concatenate(pieces)[:samples]


def _vowel(count: int, sample_rate: int, pitch_hz: float, random: np.random.Generator) -> np.ndarray:
    pitch = pitch_hz * np.linspace(random.uniform(0.8, 1.25), random.uniform(0.8, 1.25), count)
    harmonics = np.arange(1, int(min(7600, sample_rate / 2) / pitch.max()) + 1)[:, None]
    start, end = VOWEL_FORMANTS_HZ[random.choice(len(VOWEL_FORMANTS_HZ), 2)]
    resonance = sum(
        gain / (1 + ((harmonics * pitch - np.linspace(first, last, count)) / 110) ** 2)
        for first, last, gain in zip(start, end, (1, 0.6, 0.3), strict=True)
    )
    phase = 2 * np.pi * np.cumsum(pitch) / sample_rate
    partials = torch.from_numpy(harmonics * phase + random.uniform(0, 7, harmonics.shape)).sin_()  # NumPy's is slow
    return ((resonance + 0.4 / harmonics) * partials.numpy()).sum(0)
