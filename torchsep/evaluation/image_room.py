"""A room whose whole response follows a head that moves and turns, at a few milliseconds for each pose.

Every echo is an image source. The early ones are exact. The late ones are a random sample, and each has the energy of
all those that it stands for. Positions are in metres from the centre of the array.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft

from torchsep.evaluation.rooms import decay, impulse_trains, unit_vectors
from torchsep.functional.localization.steering import SPEED_OF_SOUND

SIZES_M = ((4.4, 4.0, 2.4), (9.0, 7.0, 3.5))
CLEARANCE_M = 1.8  # from the array's centre to the nearest wall
EARLY_S, LATE_ECHOES_PER_S = 0.05, 5000
TAIL = 0.7  # of the reverberation time, after which 42 dB have gone
TABLES = 0.4  # of all rooms
OVERSAMPLING, LEAD = 4, 32  # a response begins LEAD samples early, for the ringing of fractional delays
DIRECTIVE_HZ, BEHIND = 1000, 0.2  # above that frequency, so much of a voice's amplitude goes backwards
NEAREST_M = 0.1


@dataclass(frozen=True)
class ImageRoom:
    """A source at `place` has its images at `offsets + mirrors * place`. The first is the source itself."""

    walls: np.ndarray  # (2, 3): two opposite corners
    offsets: np.ndarray  # (image, 3)
    mirrors: np.ndarray  # (image, 3), each 1 or -1
    gains: np.ndarray
    t60_s: float
    sample_rate: int

    @classmethod
    def draw(cls, microphones: np.ndarray, t60_s: float, sample_rate: int, random: np.random.Generator) -> "ImageRoom":
        size = random.uniform(*SIZES_M)
        lowest = microphones[:, 2].min()
        corner = -np.r_[random.uniform(CLEARANCE_M, size[:2] - CLEARANCE_M), random.uniform(0.75, 0.95) - lowest]
        parts = [_early(size, corner, t60_s, random), _late(size.prod(), t60_s, random)]
        if random.uniform() < TABLES:
            top = lowest - random.uniform(0.01, 0.12)
            parts.append((np.array([[0, 0, 2 * top]]), np.array([[1, 1, -1]]), random.uniform(0.4, 0.8, 1)))
        offsets, mirrors, gains = map(np.concatenate, zip(*parts, strict=True))
        return cls(np.stack([corner, corner + size]), offsets, mirrors, gains, t60_s, sample_rate)

    @property
    def length(self) -> int:
        """Of a response, in samples."""
        return fft.next_fast_len(round((EARLY_S + TAIL * self.t60_s + 0.015) * self.sample_rate) + LEAD, True)

    def response(self, microphones: np.ndarray, place: np.ndarray, facing: np.ndarray | None = None) -> np.ndarray:
        """(microphone + 1, time). The last row is the direct sound at the centre. A noise has no `facing`."""
        images, points = self.offsets + self.mirrors * place, np.vstack([microphones, np.zeros(3)])
        squares = np.einsum("ij,ij->i", images, images) - 2 * points @ images.T + (points**2).sum(1, keepdims=True)
        lengths_m = np.sqrt(squares.clip(NEAREST_M**2))
        times = (LEAD + lengths_m * (self.sample_rate / SPEED_OF_SOUND)) * OVERSAMPLING
        gains = self.gains / lengths_m
        gains[-1, 1:] = 0
        hz = fft.rfftfreq(self.length, 1 / self.sample_rate).astype(np.float32)

        def spectrum(heights: np.ndarray) -> np.ndarray:
            return fft.rfft(impulse_trains(times, heights, OVERSAMPLING * self.length).astype(np.float32))[:, : len(hz)]

        heard = spectrum(gains)
        if facing is not None:
            ahead = -(images * self.mirrors) @ facing / lengths_m[-1]
            heard -= hz**2 / (hz**2 + DIRECTIVE_HZ**2) * spectrum(gains * ((1 - BEHIND) * (1 - ahead) / 2))
        return fft.irfft(heard * (25 * (1 - hz / hz[-1])).clip(0, 1), self.length)  # a sharp edge would ring

    def reach_m(self, azimuth: np.ndarray) -> np.ndarray:
        """How far the walls are in those directions, in radians."""
        way = np.stack([np.cos(azimuth), np.sin(azimuth)], -1)
        return 1 / np.maximum(way / self.walls[0, :2], way / self.walls[1, :2]).max(-1)


Images = tuple[np.ndarray, np.ndarray, np.ndarray]


def _early(size: np.ndarray, corner: np.ndarray, t60_s: float, random: np.random.Generator) -> Images:
    reach_m = EARLY_S * SPEED_OF_SOUND
    cells = np.array(list(product(*(range(-count, count + 1) for count in (reach_m // size).astype(int) + 1))))
    bounces, is_odd = np.abs(cells).sum(1), cells % 2
    offsets = cells * size + is_odd * (size + 2 * corner)
    kept = [index for index in np.argsort(bounces, kind="stable") if np.linalg.norm(offsets[index]) < reach_m]
    bounces, offsets = bounces[kept], offsets[kept]
    reflection = decay(np.array(2 / (1 / size).sum() / SPEED_OF_SOUND), t60_s)  # over the mean free path
    # Furniture scatters sound that has bounced often. Echoes of one sign would also pile up at low frequencies.
    offsets += (bounces > 1)[:, None] * random.normal(0, 0.06, offsets.shape)
    signs = np.where(bounces > 2, random.choice([-1, 1], len(kept)), 1)
    return offsets, 1 - 2 * is_odd[kept], signs * reflection**bounces


def _late(volume: float, t60_s: float, random: np.random.Generator) -> Images:
    count = round(LATE_ECHOES_PER_S * TAIL * t60_s)
    delays_s = EARLY_S + random.uniform(0, TAIL * t60_s, count)
    distances_m = SPEED_OF_SOUND * delays_s
    stands_for = 4 * np.pi * distances_m**2 * SPEED_OF_SOUND / LATE_ECHOES_PER_S / volume
    gains = np.sqrt(stands_for) * decay(delays_s, t60_s) * random.choice([-1, 1], count)
    offsets = distances_m[:, None] * unit_vectors(random.standard_normal((count, 3)))
    return offsets, random.choice([-1, 1], (count, 3)), gains
