"""Speech as torchsep's own separation leaves it: people take turns in a random room, and `fast` parts them again."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.signal import fftconvolve

from scripts.training.rooms import Room, draw_device
from scripts.training.sounds import RATE, Library
from scripts.training.synthesis import coloured
from torchsep import Separator

MOST_MICROPHONES, NOISE_PLACES = 8, 3
DIRECT_S = 0.04  # later echoes are no part of a talker's track
LEAST_CORRELATION = 0.6  # with a talker's early sound; a track below it is not theirs


@torch.no_grad()
def separated(turns: Sequence[np.ndarray], noises: Library, random: np.random.Generator) -> list[np.ndarray | None]:
    """Each turn as its talker's track has it, or None where they got no track. The turns partly overlap."""
    device = draw_device(random)[1][:MOST_MICROPHONES]
    room, lengths = Room.draw(device, random), np.array([len(turn) for turn in turns])
    steps = lengths[:-1] - np.minimum(lengths[:-1], lengths[1:]) * random.uniform(0, 0.6, len(turns) - 1)
    starts = np.r_[0, steps.cumsum()].astype(int)
    samples = (starts + lengths).max()
    span = np.pi if np.ptp(device[:, 1]) < 1e-6 else 2 * np.pi  # a line cannot tell front from back
    azimuths = span * (random.permutation(len(turns)) + random.uniform(0.2, 0.8, len(turns))) / len(turns)

    mixture, early = _noise(room, samples, noises, random), []
    for turn, start, azimuth in zip(turns, starts, azimuths, strict=True):
        dry = np.pad(turn, (start, samples - start - len(turn))).astype(np.float32)
        response = _response(room, azimuth, random.uniform(0.7, 2.2), random)
        image = fftconvolve(dry[None], response, axes=1)[:, :samples]
        mixture += image / image.std() * np.sqrt(len(turn) / samples) * 10 ** (random.uniform(-3, 3) / 20)
        arrived = np.abs(response[0]).argmax() + int(DIRECT_S * RATE)
        early.append(fftconvolve(dry, response[0, :arrived])[:samples])

    separator = Separator(None, RATE, len(turns), "fast", check_input=False)
    tracks = separator(torch.from_numpy(mixture)).sources
    heard, meant = (_magnitudes(separator.stft(x)) for x in (tracks, torch.from_numpy(np.stack(early))))
    correlations, best = (meant @ heard.T).max(-1)
    return [
        tracks[own, start : start + length].numpy().copy() if correlation > LEAST_CORRELATION else None
        for own, correlation, start, length in zip(best, correlations, starts, lengths, strict=True)
    ]


def _response(room: Room, azimuth: float, distance_m: float, random: np.random.Generator) -> np.ndarray:
    return room.paths(room.place(azimuth, distance_m, random), random).response(np.zeros(3))


def _noise(room: Room, samples: int, noises: Library, random: np.random.Generator) -> np.ndarray:
    """A recorded noise, fans, and the microphones' hiss. A talker has a level of one."""
    fans = coloured(random.standard_normal((NOISE_PLACES - 1, samples)), 4, random, (20, RATE))
    fans = fftconvolve(fans, 0.9 ** np.arange(64, dtype=np.float32)[None], axes=1)[:, :samples]
    noise = random.standard_normal((len(room.microphones), samples), np.float32) * 10 ** -random.uniform(1.6, 2.7)
    for dry in (*fans, *noises.draw(1, samples, random)):
        response = _response(room, random.uniform(0, 2 * np.pi), random.uniform(2, 4), random)
        image = fftconvolve(dry[None].astype(np.float32), response, axes=1)[:, :samples]
        noise += image / (image.std() + 1e-12) * 10 ** (-random.uniform(12, 35) / 20)
    return noise


def _magnitudes(spectra: torch.Tensor) -> torch.Tensor:
    """Unit vectors, whose products do not depend on which microphone a track takes its timing from."""
    return torch.nn.functional.normalize(spectra.abs().flatten(1), dim=1)
