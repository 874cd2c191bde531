"""Scenes from a user's own speech, in simulated rooms or with measured responses."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchsep import nn
from torchsep.errors import InputError
from torchsep.evaluation.mixing import PointNoise, arrival, mix_scene
from torchsep.evaluation.rooms import Shoebox, toward
from torchsep.evaluation.scenes import Scene, fit_length
from torchsep.geometry import MicArray
from torchsep.geometry.angles import azimuth_distance_deg, to_angles
from torchsep.geometry.grid import search_grid
from torchsep.io.audio.recording import read_audio
from torchsep.io.audio.resampling import resample

LEAST_SEPARATION_DEG = 25.0
DIRECT_SOUND_S = 0.0025
ATTEMPTS = 1000
TABLE_M = 1.0

Placed = tuple[list[np.ndarray], list[tuple[float, float]]]
"""Each talker's response (channel, time), and its azimuth and elevation."""


def simulate_scene(
    speech: np.ndarray,
    array: MicArray | None,
    sample_rate: int,
    random: np.random.Generator,
    *,
    t60_s: float = 0.5,
    snr_db: float = 25.0,
    response_files: Sequence[Path] = (),
    noise: np.ndarray | None = None,
    noise_snr_db: float = 10.0,
    sway_m: float = 0.0,
    microphones: int = 4,
) -> Scene:
    """Put each row of `speech`, and `noise` (time,) if given, in a random room or through `response_files`.

    With no `array`, a room gets `microphones` scattered as on a table, and the scene does not tell where.
    """
    is_known = array is not None
    if array is None:
        count = len(read_at(response_files[0], sample_rate)) if response_files else microphones
        array = scattered(count, random)
    notes: dict[str, Any] = {"room": "measured"} if response_files else {"room": "simulated", "t60_s": t60_s}
    sways_m = [sway_m] * len(speech) + [0.0] * (noise is not None)
    if not response_files:
        responses, directions_deg = _shoebox(sways_m, array, sample_rate, t60_s, random)
    elif sway_m:
        raise InputError("measured responses are of talkers who keep still; leave out the sway or the responses")
    else:
        responses, directions_deg = _measured(response_files, len(sways_m), array, is_known, sample_rate, random)
    noises = []
    if noise is not None:
        noises.append(PointNoise(noise, responses.pop(), noise_snr_db))
        azimuth_deg = round(directions_deg.pop()[0], 2)
        notes |= {"noise_azimuth_deg": azimuth_deg if is_known else None, "noise_snr_db": noise_snr_db}
    notes |= {"sway_m": sway_m} if sway_m else {}
    scene = mix_scene(speech, responses, directions_deg, array, sample_rate, snr_db, random, noises=noises, **notes)
    return scene if is_known else scene.without_array()


def scattered(microphones: int, random: np.random.Generator) -> MicArray:
    """As on a table."""
    return MicArray(random.uniform(-TABLE_M / 2, TABLE_M / 2, (microphones, 2)))


def draw_noise(files: Sequence[Path], samples: int, sample_rate: int, random: np.random.Generator) -> np.ndarray:
    """(time,), from a random place in one of `files`. A short file repeats."""
    path = files[int(random.integers(len(files)))]
    noise = read_at(path, sample_rate)[0]
    noise = np.resize(np.roll(noise, -random.integers(max(1, len(noise) - samples))), samples)
    if not noise.any():
        raise InputError(f"{path} is silent where it was drawn from")
    return noise


def draw_speech(
    files: Sequence[Path], count: int, samples: int, sample_rate: int, random: np.random.Generator
) -> np.ndarray:
    """(source, time), a file for each source. A short file starts at a random time."""
    if len(files) < count:
        raise InputError(f"{count} talkers need {count} speech files, but there are {len(files)}")
    rows = []
    for index in random.choice(len(files), count, replace=False):
        dry = read_at(files[index], sample_rate)[0]
        start = int(random.integers(abs(len(dry) - samples) + 1))
        rows.append(dry[start:][:samples] if len(dry) > samples else fit_length(np.pad(dry, (start, 0)), samples))
        if not rows[-1].any():
            raise InputError(f"{files[index]} is silent where it was drawn from")
    return np.stack(rows)


def fit_direction(response: np.ndarray, array: MicArray, sample_rate: int) -> tuple[float, float]:
    """The azimuth and elevation of a response's direct sound."""
    reach, start = round(DIRECT_SOUND_S * sample_rate), arrival(response)
    direct = torch.from_numpy(response[:, max(0, start - reach) : start + reach]).float()
    azimuth, elevation = to_angles(nn.MUSIC(array, sample_rate)(nn.STFT(sample_rate)(direct), 1)[0])
    return float(azimuth), float(elevation)


def read_at(path: Path, sample_rate: int) -> np.ndarray:
    waveform, rate = read_audio(path)
    return resample(torch.from_numpy(waveform), rate, sample_rate).numpy()


def _apart(azimuth_deg: Sequence[float]) -> bool:
    angles = torch.tensor(azimuth_deg)
    return bool((azimuth_distance_deg(angles[:, None], angles) < LEAST_SEPARATION_DEG).sum() == len(angles))


def _measured(
    files: Sequence[Path], count: int, array: MicArray, is_known: bool, rate: int, random: np.random.Generator
) -> Placed:
    responses: list[np.ndarray] = []
    directions: list[tuple[float, float]] = []
    for path in (files[index] for index in random.permutation(len(files))):
        response = read_at(path, rate)
        if len(response) != len(array):
            raise InputError(f"{path} has {len(response)} channels, but the array has {len(array)} microphones")
        direction = fit_direction(response, array, rate) if is_known else (0.0, 0.0)
        if not is_known or _apart([azimuth for azimuth, _ in (*directions, direction)]):
            responses.append(response)
            directions.append(direction)
        if len(responses) == count:
            return responses, directions
    raise InputError(f"the responses come from fewer than {count} directions {LEAST_SEPARATION_DEG:g} degrees apart")


def _shoebox(sways_m: list[float], array: MicArray, rate: int, t60_s: float, random: np.random.Generator) -> Placed:
    count = len(sways_m)
    size = random.uniform([6, 5.5, 2.8], [8, 7, 3.4])
    centre = np.array([*(size[:2] / 2 + random.uniform(-0.3, 0.3, 2)), 1.3])
    grid = search_grid(array.positions)
    for _ in range(ATTEMPTS):
        azimuth = random.uniform(0, 360, count)
        if grid.rank == 1:  # a line tells only one side
            azimuth = (float(to_angles(grid.axes[0].double())[0]) + 30 + azimuth / 3) % 360
        if _apart(azimuth.tolist()):
            break
    else:
        raise InputError(f"cannot place {count} talkers {LEAST_SEPARATION_DEG:g} degrees apart round this array")
    elevation = random.uniform(0, 0 if grid.rank == 1 else 20, count)
    room = Shoebox(size, t60_s, centre + array.positions.numpy(), rate)
    places = [centre + random.uniform(1.2, 2.2) * direction for direction in toward(azimuth, elevation)]
    responses = [room.swaying_response(place, sway_m, random) for place, sway_m in zip(places, sways_m, strict=True)]
    return responses, list(zip(azimuth.tolist(), elevation.tolist(), strict=True))
