"""Seeded scenes with what real rooms and devices add to a shoebox: unequal microphones, table tops, noise, movement."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import fftconvolve

from benchmarks.noises import noise
from benchmarks.settings import ARRAY, RATE
from benchmarks.speech import Voice, draw
from torchsep import MicArray
from torchsep.evaluation.mixing import PointNoise, at_peak, mix_scene
from torchsep.evaluation.rooms import Shoebox, crossfades, toward
from torchsep.evaluation.scenes import Scene

SAMPLES = 10 * RATE
DEVICES = ("circular:8:0.05", "circular:4:0.032", "uma-8", "circular:6:0.046", "circular:8:0.1", "linear:6:0.05")
WALK_DEG, WALK_PLACES, WALK_S = 90, 121, 15


@dataclass(frozen=True)
class Kind:
    talkers: int
    noise: str | None = None
    noise_snr_db: float = 10.0
    levels_db: tuple[float, ...] | None = None
    distances_m: tuple[float, ...] | None = None
    apart_deg: tuple[float, float] = (45, 110)
    t60_s: tuple[float, float] = (0.3, 0.6)
    sway_m: float = 0.0
    wall: bool = False
    brief: bool = False  # the last talker says one short remark
    layout: str = "device"  # or "stereo", "scattered" over a table, or the "ideal" ring of 8 in free air


def room_scene(kind: Kind, voices: Sequence[Voice], random: np.random.Generator) -> Scene:
    speech = draw(voices, kind.talkers, SAMPLES, random)
    if kind.brief:
        loudest = fftconvolve(speech[-1] ** 2, np.ones(RATE), "same").argmax()
        speech[-1] *= np.clip((0.6 * RATE - np.abs(np.arange(SAMPLES) - loudest)) / 500, 0, 1)
    return in_a_room(kind, speech, voices, random)


def in_a_room(kind: Kind, speech: np.ndarray, crowd: Sequence[Voice], random: np.random.Generator) -> Scene:
    """Real microphones lie up to 2 mm out of place, and every second device stands on a table."""
    array, is_real = _array(kind.layout, random), kind.layout != "ideal"
    size = random.uniform([5.5, 5, 2.6], [8, 7, 3.3])
    centre = np.array([size[0] / 2, random.uniform(0.2, 0.4) if kind.wall else size[1] / 2, 0.9])
    centre[0] += random.uniform(-0.3, 0.3)
    on_table = is_real and random.uniform() < 0.5
    room = Shoebox(
        size,
        random.uniform(*kind.t60_s),
        centre + array.positions.numpy() + is_real * random.uniform(-0.002, 0.002, (len(array), 3)),
        RATE,
        centre[2] - random.uniform(0.02, 0.15) if on_table else None,
    )
    places = kind.talkers + (kind.noise is not None)
    steps = random.uniform(*kind.apart_deg, places)
    if kind.wall or not array.positions[:, 1].any():  # all on one side
        azimuth = random.uniform(20, 45) + (np.cumsum(steps) - steps[0]) * 1.05 / max(1.0, places - 1)
    else:
        azimuth = random.uniform(0, 360) + np.cumsum(steps)
    elevation = random.uniform(5, 25, places) if on_table else np.zeros(places)
    distances_m = np.array(kind.distances_m or random.uniform(1.1, 2.1, places))
    sources = centre + toward(azimuth, elevation) * distances_m[:, None]
    noises = []
    if kind.noise is not None:
        dry = noise(kind.noise, speech.shape[1], crowd, random)
        noises.append(PointNoise(dry, room.response(sources[-1]), kind.noise_snr_db))
    responses = [room.swaying_response(source, kind.sway_m, random) for source in sources[: kind.talkers]]
    angles = list(zip(azimuth % 360, elevation, strict=True))[: kind.talkers]
    scene = mix_scene(speech, responses, angles, array, RATE, 25.0, random, levels_db=kind.levels_db, noises=noises)
    scene = replace(scene, mixture=_through_unequal_microphones(scene.mixture, random)) if is_real else scene
    return scene.without_array() if kind.layout == "scattered" else scene


def walking_scene(voices: Sequence[Voice], random: np.random.Generator) -> Scene:
    """The first talker sits. The second walks an arc at a constant rate, and the scene gives its middle."""
    array, centre, seat_deg = MicArray.load(ARRAY), np.array([3.1, 2.6, 1.3]), random.uniform(0, 360)
    room = Shoebox(np.array([6.4, 5.5, 2.9]), 0.35, centre + array.positions.numpy(), RATE)
    azimuth = np.append(seat_deg, seat_deg + 145 + WALK_DEG * np.linspace(-0.5, 0.5, WALK_PLACES)) % 360
    seat, *path = map(room.response, centre + 1.5 * toward(azimuth, 0 * azimuth))
    speech, middle = draw(voices, 2, WALK_S * RATE, random), WALK_PLACES // 2
    angles = [(azimuth[0], 0), (azimuth[1 + middle], 0)]
    seated = mix_scene(speech, [seat, path[middle]], angles, array, RATE, 22.0, random, levels_db=[0, -np.inf])
    place = np.linspace(0, WALK_PLACES - 1, speech.shape[1])
    shares = crossfades(place, WALK_PLACES)
    walker = sum(fftconvolve((share * speech[1])[None], there) for share, there in zip(shares, path, strict=True))
    mixture = seated.mixture / seated.mixture.std() + walker[:, : len(place)] / walker.std()
    return replace(seated, mixture=at_peak(mixture).astype(np.float32))


def _array(layout: str, random: np.random.Generator) -> MicArray:
    if layout == "stereo":
        return MicArray.linear(2, random.uniform(0.05, 0.3))
    if layout == "scattered":
        return MicArray(random.uniform(-0.5, 0.5, (random.integers(4, 7), 2)))
    return MicArray(MicArray.load(ARRAY if layout == "ideal" else DEVICES[random.integers(len(DEVICES))]).positions)


def _through_unequal_microphones(mixture: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Gains of ±2 dB, and a ripple of about 1 dB and 7 degrees."""
    filters = np.eye(1, 4) + 0.08 * random.standard_normal((len(mixture), 4))
    filters *= 10 ** (random.uniform(-2, 2, (len(mixture), 1)) / 20)
    heard = np.stack([np.convolve(row, taps)[: len(row)] for row, taps in zip(mixture, filters, strict=True)])
    return at_peak(heard).astype(np.float32)
