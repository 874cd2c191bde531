"""Dry speech and room responses to a scene."""

from collections.abc import Sequence

import numpy as np
import torch

from torchsep.evaluation.scenes import Scene, fit_length
from torchsep.functional.steering import diffuse_coherence
from torchsep.functional.stft import istft, stft
from torchsep.geometry import MicArray

REFERENCE_LEAD_S = 0.002  # a reference precedes the direct sound, so that a causal filter maps it to any microphone
SENSOR_NOISE_DB = 40.0


def mix_scene(
    speech: np.ndarray,
    responses: Sequence[np.ndarray],
    directions_deg: Sequence[tuple[float, float]],
    array: MicArray,
    sample_rate: int,
    snr_db: float,
    random: np.random.Generator,
    **notes: object,
) -> Scene:
    """Equally loud talkers, diffuse noise `snr_db` below them, and a little sensor noise.

    `speech` is (source, time), and each response (channel, time).
    """
    samples = speech.shape[1]
    mixture, references = np.zeros((len(array), samples)), []
    for dry, response in zip(speech, responses, strict=True):
        size = 1 << (samples + response.shape[1]).bit_length()
        image = np.fft.irfft(np.fft.rfft(dry, size) * np.fft.rfft(response, size))[:, :samples]
        mixture += image / image.std()
        delay = arrival(response) - round(REFERENCE_LEAD_S * sample_rate)
        references.append(
            fit_length(np.pad(dry, (max(0, delay), 0))[max(0, -delay) :], samples) / np.abs(dry).max() * 0.9
        )
    noise = 10 ** (-snr_db / 20) * diffuse_noise(array, samples, sample_rate, random)
    mixture += mixture.std() * (noise + 10 ** (-SENSOR_NOISE_DB / 20) * random.standard_normal(mixture.shape))
    azimuth_deg, elevation_deg = (
        [round(float(angle), 2) for angle in angles] for angles in zip(*directions_deg, strict=True)
    )
    mixture, dry_tracks = (
        (0.9 * mixture / np.abs(mixture).max()).astype(np.float32),
        np.stack(references).astype(np.float32),
    )
    return Scene(mixture, dry_tracks, array, sample_rate, azimuth_deg, elevation_deg, {"snr_db": snr_db, **notes})


def arrival(response: np.ndarray) -> int:
    """The sample at which the direct sound first reaches a microphone."""
    envelope = np.abs(response).max(0)
    return int(np.argmax(envelope > envelope.max() / 3))


def diffuse_noise(array: MicArray, samples: int, sample_rate: int, random: np.random.Generator) -> np.ndarray:
    """Pink noise from all directions, with unit variance: (channel, time)."""
    white = stft(torch.from_numpy(random.standard_normal((len(array), samples))), 512, 128)
    frequencies_hz = torch.linspace(0, sample_rate / 2, white.shape[1], dtype=torch.float64)
    values, vectors = torch.linalg.eigh(diffuse_coherence(array.positions, frequencies_hz))
    root = (
        vectors
        * values.clamp(min=0).sqrt().unsqueeze(1)
        @ vectors.mT
        / (1 + frequencies_hz / 200).sqrt().view(-1, 1, 1)
    )
    noise = istft((root.to(white.dtype) @ white.transpose(0, 1)).transpose(0, 1), 512, 128, samples).numpy()
    return noise / noise.std()
