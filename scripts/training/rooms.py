"""Random devices and rooms. Image sources give the first echoes and random ones the rest, which takes milliseconds.

The evaluation's `Shoebox` is too slow for thousands of scenes, and has neither furniture nor directional talkers.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import expit

from scripts.training.sounds import RATE
from torchsep import MicArray
from torchsep.evaluation.rooms import decay, impulse_trains, mirrored_in_table, unit_vectors
from torchsep.functional.localization.steering import SPEED_OF_SOUND

EARLY_S, LATE_ECHOES_PER_S, OVERSAMPLING = 0.055, 5000, 4
LEAD_S = 0.004  # before a sound leaves its source, for the ringing of fractional delays
CROSSOVER_HZ = 2000  # above it, talkers are directional and walls absorb more
STEP_M, MOST_STEPS = 0.1, 32  # of a walk
IMAGES = np.array(list(product(range(-5, 6), range(-5, 6), range(-7, 8))))
DEVICES = {"stereo": 0.2, "triangle": 0.12, "ring4": 0.19, "ring": 0.2, "line": 0.11, "scattered": 0.14, "solid": 0.04}


def draw_device(random: np.random.Generator) -> tuple[str, np.ndarray]:
    """Its kind, and its microphones' positions."""
    kind = str(random.choice(list(DEVICES), p=list(DEVICES.values())))
    if kind == "scattered":
        return kind, random.uniform(-1, 1, (random.integers(3, 8), 3)) * [1, 1, 0.05] * random.uniform(0.15, 1)
    if kind == "solid":
        return kind, random.uniform(-1, 1, (random.integers(4, 7), 3)) * random.uniform(0.02, 0.12)
    if kind == "stereo":
        array = MicArray.linear(2, np.exp(random.uniform(np.log(0.04), np.log(0.6))))
    elif kind == "line":
        array = MicArray.linear(int(random.choice([3, 4, 4, 4, 6, 8])), random.uniform(0.025, 0.08))
    else:
        count = {"triangle": 3, "ring4": 4}.get(kind) or int(random.choice([5, 6, 6, 7, 7, 8, 8, 8, 12, 16]))
        array = MicArray.circular(count, np.exp(random.uniform(np.log(0.028), np.log(0.14))))
    return kind, array.positions.numpy()


class Images(NamedTuple):
    """Image sources: each is an echo, heard as if it came straight from its position."""

    positions: np.ndarray  # (image, 3)
    gains: np.ndarray
    departures: np.ndarray  # as in `Paths`


class Paths(NamedTuple):
    """From one source to the microphones. The first is the direct sound."""

    lengths_m: np.ndarray  # (microphone, path)
    gains: np.ndarray  # (band, microphone, path): below and above the crossover
    departures: np.ndarray  # (path, 3): the direction in which each leaves the source

    def response(self, shift_m: np.ndarray) -> np.ndarray:
        """(microphone, time), with the source moved a little."""
        lengths_m = (self.lengths_m - self.departures @ shift_m).clip(0)
        times = (LEAD_S + lengths_m / SPEED_OF_SOUND) * RATE * OVERSAMPLING
        length = fft.next_fast_len(int(times.max()) // OVERSAMPLING + 64, True)
        high = 1 / (1 + (CROSSOVER_HZ / fft.rfftfreq(length, 1 / RATE).clip(1)) ** 2)
        spectrum = 0
        for gains, crossover in zip(self.gains, (1 - high, high), strict=True):
            fine = impulse_trains(times, gains, length * OVERSAMPLING).astype(np.float32)
            spectrum += fft.rfft(fine)[:, : len(crossover)] * crossover
        return fft.irfft(spectrum, length).astype(np.float32)


@dataclass(frozen=True)
class Room:
    size_m: np.ndarray
    t60_s: float
    microphones: np.ndarray
    table_m: float | None  # the height of a table top under the microphones
    is_ideal: bool  # as simulators make them: the same at all frequencies, with sources that have no front
    early_s: float = EARLY_S  # after the direct sound; later echoes come from everywhere

    @classmethod
    def draw(cls, device: np.ndarray, random: np.random.Generator) -> "Room":
        size_m = random.uniform([3.5, 3.5, 2.4], [10, 8, 3.8])
        centre = size_m * random.uniform(0.3, 0.7, 3)
        centre[2] = random.uniform(0.75, 1.4)
        if random.uniform() < 0.12:  # by a wall
            centre[1] = random.uniform(0.1, 0.4) - device[:, 1].min()
        t60_s = random.choice([0.05, random.uniform(0.15, 0.7), random.uniform(0.6, 1.0)], p=[0.07, 0.8, 0.13])
        table_m = centre[2] + device[:, 2].min() - random.uniform(0.01, 0.15) if random.uniform() < 0.3 else None
        early_s = random.choice([EARLY_S, random.uniform(0.003, 0.01)], p=[0.8, 0.2])  # in a cluttered room
        return cls(size_m, t60_s, centre + device, table_m, random.uniform() < 0.45, early_s)

    def place(self, azimuth: float, distance_m: float, random: np.random.Generator) -> np.ndarray:
        """A point in that direction from the device, kept within the walls."""
        elevation = random.uniform(-0.05, random.choice([0.5, 1.0], p=[0.8, 0.2]))
        toward = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
        return (self.microphones.mean(0) + distance_m * toward / np.linalg.norm(toward)).clip(0.15, self.size_m - 0.15)

    def paths(self, source: np.ndarray, random: np.random.Generator) -> Paths:
        early, mixing_s = self._early_images(source, random)
        late = self._late_images(mixing_s, random)
        positions, gains, departures = map(np.concatenate, zip(early, late, strict=True))
        lengths_m = np.linalg.norm(positions - self.microphones[:, None], axis=2).clip(0.05)
        high = np.ones(len(gains))
        if not self.is_ideal:
            front = unit_vectors(departures[0] + random.normal(0, 0.6, 3))
            directivity = 0.65 + 0.35 * departures @ front
            absorption = 10 ** (-random.uniform(0, 1.5) * lengths_m[0] / SPEED_OF_SOUND / self.t60_s)
            high = directivity * absorption
        return Paths(lengths_m, np.stack([gains, gains * high])[:, None] / lengths_m, departures)

    def leaning(self, paths: Paths, source: np.ndarray, shift_m: np.ndarray) -> np.ndarray:
        """As `paths.response`, but the direct sound also arrives from the new direction."""
        lengths_m = paths.lengths_m - paths.departures @ shift_m
        lengths_m[:, 0] = np.linalg.norm(source + shift_m - self.microphones, axis=1).clip(0.05)
        return paths._replace(lengths_m=lengths_m).response(np.zeros(3))

    def turned_away(self, source: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The response of one who faces a wall or a screen. In some bands its echo is louder than the direct sound."""
        toward = self.place(random.uniform(0, 2 * np.pi), random.uniform(1, 3), random)
        direct, echo = self.paths(source, random), self.paths(toward, random)
        later_m = direct.lengths_m[:, 0].mean() - echo.lengths_m[:, 0].mean() + random.uniform(0.2, 3)
        responses = [
            paths.response(np.zeros(3)) for paths in (direct, echo._replace(lengths_m=echo.lengths_m + later_m))
        ]
        length = fft.next_fast_len(max(own.shape[1] for own in responses), True)
        knots_hz = np.geomspace(100, RATE / 2, random.integers(4, 16))
        log_odds = np.interp(fft.rfftfreq(length, 1 / RATE), knots_hz, random.normal(-0.5, 2.5, len(knots_hz)))
        own, echoed = (fft.rfft(response / np.linalg.norm(response), length) for response in responses)
        return fft.irfft(own + (echoed - own) * expit(log_odds), length).astype(np.float32)

    def walk(self, start: np.ndarray, length_m: float, random: np.random.Generator) -> np.ndarray:
        """(place, 3): steps around the device, half a circle at most, that also come nearer or draw away."""
        centre = self.microphones.mean(0)
        offset = complex(*(start - centre)[:2])
        angle = min(np.pi, length_m / abs(offset))
        along = np.linspace(0, 1, min(MOST_STEPS, 2 + int(angle * abs(offset) / STEP_M)))
        spiral = offset * np.exp(along * (min(1, angle) * random.uniform(-0.5, 0.5) + angle * random.choice([1j, -1j])))
        places = np.stack([centre[0] + spiral.real, centre[1] + spiral.imag, np.full(len(along), start[2])], 1)
        return places.clip(0.15, self.size_m - 0.15)

    def walking(self, places: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
        """A response for each place. Their direct sounds coincide, or fading between them would be a comb filter."""
        steps = [self.paths(place, random) for place in places]
        direct_m = np.array([paths.lengths_m[:, 0].mean() for paths in steps])
        return [
            paths._replace(lengths_m=paths.lengths_m + delay_m).response(np.zeros(3))
            for paths, delay_m in zip(steps, direct_m.max() - direct_m, strict=True)
        ]

    def _early_images(self, source: np.ndarray, random: np.random.Generator) -> tuple[Images, float]:
        """The source and its first images in the walls and the table, and the mixing time, at which they end."""
        centre, volume = self.microphones.mean(0), self.size_m.prod()
        mirrored = IMAGES % 2
        positions = IMAGES * self.size_m + np.where(mirrored, self.size_m - source, source)
        bounces, distances_m = np.abs(IMAGES).sum(1), np.linalg.norm(positions - centre, axis=1)
        mixing_s = distances_m.min() / SPEED_OF_SOUND + self.early_s
        early = np.argsort(distances_m)[: (distances_m < mixing_s * SPEED_OF_SOUND).sum()]
        reflection = np.exp(-0.0805 * volume / self.t60_s / (2 * volume / self.size_m).sum())  # by Eyring's formula
        positions, gains = positions[early], reflection ** bounces[early]
        departures = unit_vectors(centre - positions) * (1 - 2 * mirrored[early])
        if not self.is_ideal:  # furniture scatters the echoes
            positions[1:] += random.normal(0, 0.08, positions[1:].shape)
        if self.table_m is not None:
            positions = np.r_[positions, [mirrored_in_table(source, self.table_m)]]
            gains, departures = np.r_[gains, random.uniform(0.4, 0.9)], np.r_[departures, departures[:1]]
        return Images(positions, gains, departures), mixing_s

    def _late_images(self, mixing_s: float, random: np.random.Generator) -> Images:
        """Random ones from all directions. Each has the energy of the many true images that it stands for."""
        count = int(LATE_ECHOES_PER_S * 0.7 * self.t60_s)
        delays_s = mixing_s + random.uniform(0, 0.7 * self.t60_s, count)
        distances_m = SPEED_OF_SOUND * delays_s
        images_each = 4 * np.pi * distances_m**2 * SPEED_OF_SOUND / self.size_m.prod() / LATE_ECHOES_PER_S
        arrivals, departures = unit_vectors(random.standard_normal((2, count, 3)))
        gains = np.sqrt(images_each) * decay(delays_s, self.t60_s) * random.normal(size=count)
        return Images(self.microphones.mean(0) + distances_m[:, None] * arrivals, gains, departures)
