"""Mixes dry speech, room responses and noise into a scene."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsep.evaluation.rooms import crossfades
from torchsep.evaluation.scenes import Scene, fit_length
from torchsep.functional.localization.steering import diffuse_coherence
from torchsep.functional.stft import istft, stft
from torchsep.geometry import MicArray

REFERENCE_LEAD_S = 0.002  # a reference precedes the direct sound, so that a causal filter maps it to any microphone
SENSOR_NOISE_DB = 40.0
PEAK = 0.9  # of full scale
SWAY_PERIODS_S = (3.0, 6.0)


class PointNoise(NamedTuple):
    """A noise that comes from one place in the room."""

    dry: np.ndarray  # (time,)
    response: np.ndarray
    snr_db: float  # of a talker over it


def mix_scene(
    speech: np.ndarray,
    responses: Sequence[np.ndarray],
    directions_deg: Sequence[tuple[float, float]],
    array: MicArray,
    sample_rate: int,
    snr_db: float,
    random: np.random.Generator,
    *,
    levels_db: Sequence[float] | None = None,
    noises: Sequence[PointNoise] = (),
    **notes: Any,
) -> Scene:
    """Talkers who are equally loud or at `levels_db`, diffuse noise `snr_db` down, and a little sensor noise.

    `speech` is (source, time). A response is (channel, time), or (place, channel, time) for a talker who sways.
    """
    samples = speech.shape[1]
    mixture, references = np.zeros((len(array), samples)), []
    for dry, response, level_db in zip(speech, responses, levels_db or [0] * len(speech), strict=True):
        mixture += 10 ** (level_db / 20) * _image(dry, response, sample_rate, random)
        references.append(_reference(dry, response, sample_rate))
    noise = 10 ** (-snr_db / 20) * diffuse_noise(array, samples, sample_rate, random)
    mixture += mixture.std() * (noise + 10 ** (-SENSOR_NOISE_DB / 20) * random.standard_normal(mixture.shape))
    for point in noises:
        mixture += 10 ** (-point.snr_db / 20) * _image(point.dry, point.response, sample_rate, random)
    azimuth_deg, elevation_deg = (
        [round(float(angle), 2) for angle in angles] for angles in zip(*directions_deg, strict=True)
    )
    mixture, dry_tracks = at_peak(mixture).astype(np.float32), np.stack(references).astype(np.float32)
    return Scene(mixture, dry_tracks, array, sample_rate, azimuth_deg, elevation_deg, {"snr_db": snr_db, **notes})


def _image(dry: np.ndarray, response: np.ndarray, sample_rate: int, random: np.random.Generator) -> np.ndarray:
    """What the microphones hear of one source, with unit variance."""
    size = 1 << (len(dry) + response.shape[-1]).bit_length()
    parts = [(dry, response)]
    if response.ndim == 3:
        phase = 2 * np.pi * (random.uniform() + np.arange(len(dry)) / sample_rate / random.uniform(*SWAY_PERIODS_S))
        place = (1 + np.sin(phase)) / 2 * (len(response) - 1)
        parts = [(dry * fade, there) for fade, there in zip(crossfades(place, len(response)), response, strict=True)]
    spectrum = sum(np.fft.rfft(part, size) * np.fft.rfft(there, size) for part, there in parts)
    image = np.fft.irfft(spectrum)[:, : len(dry)]
    return image / image.std()


def _reference(dry: np.ndarray, response: np.ndarray, sample_rate: int) -> np.ndarray:
    """The dry speech, delayed to just before its direct sound."""
    middle = response if response.ndim == 2 else response[len(response) // 2]
    delay = arrival(middle) - round(REFERENCE_LEAD_S * sample_rate)
    delayed = np.pad(dry, (delay, 0)) if delay >= 0 else dry[-delay:]
    return fit_length(delayed, len(dry)) / np.abs(dry).max() * PEAK


def at_peak(sound: np.ndarray) -> np.ndarray:
    """As loud as a file can hold it, with a little headroom."""
    return PEAK * sound / np.abs(sound).max()


def arrival(response: np.ndarray) -> int:
    """The sample at which the direct sound first reaches a microphone."""
    envelope = np.abs(response).max(0)
    return int(np.argmax(envelope > envelope.max() / 3))


def diffuse_noise(array: MicArray, samples: int, sample_rate: int, random: np.random.Generator) -> np.ndarray:
    """Pink noise from all directions, with unit variance: (channel, time)."""
    white = stft(torch.from_numpy(random.standard_normal((len(array), samples))), 512, 128)
    frequencies_hz = torch.linspace(0, sample_rate / 2, white.shape[1], dtype=torch.float64)
    values, vectors = torch.linalg.eigh(diffuse_coherence(array.positions, frequencies_hz))
    root = vectors * values.clamp(min=0).sqrt().unsqueeze(1) @ vectors.mT
    root = root / (1 + frequencies_hz / 200).sqrt().view(-1, 1, 1)
    noise = istft((root.to(white.dtype) @ white.transpose(0, 1)).transpose(0, 1), 512, 128, samples).numpy()
    return noise / noise.std()
