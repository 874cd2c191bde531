"""Impulse responses of simulated rooms, and the acoustics that all of our rooms share.

`Shoebox` has walls: every echo is an image source, and pyroomacoustics computes them. `room_response` has none: its
echoes are random plane waves, so it needs no extra. The judge's recipe has a quick hybrid, built on the same helpers,
and so do meetings (`image_room`).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchsep.errors import import_extra
from torchsep.evaluation.scenes import fit_length
from torchsep.functional.localization.steering import SPEED_OF_SOUND
from torchsep.geometry import MicArray
from torchsep.geometry.angles import to_vectors

SWAY_STEP_M = 0.01  # neighbouring responses are cross-faded, so they must be well within a wavelength
TABLE_REFLECTION = 0.8

ECHOES_PER_S, FIRST_ECHO_S = 8000, 0.006
ECHO_ENERGY = 2  # of all echoes, in units of the direct sound's
LEAD_S = 0.008  # before the direct sound passes the array's centre
OVERSAMPLING = 16


@dataclass(frozen=True)
class Shoebox:
    """Positions are in metres from a corner. With `table_height_m`, a table top lies under the microphones."""

    size: np.ndarray
    t60_s: float
    microphones: np.ndarray  # (channel, 3)
    sample_rate: int
    table_height_m: float | None = None

    def response(self, source: np.ndarray) -> np.ndarray:
        """(channel, time)."""
        absorption, order = self._walls()
        response = self._images(source, self.microphones, absorption, order)
        if self.table_height_m is not None:
            mirrored = mirrored_in_table(self.microphones, self.table_height_m)
            response += TABLE_REFLECTION * self._images(source, mirrored, absorption, 0)
        return response

    def swaying_response(self, source: np.ndarray, sway_m: float, random: np.random.Generator) -> np.ndarray:
        """(place, channel, time), at places along a level line that reaches `sway_m` to each side."""
        if not sway_m:
            return self.response(source)
        heading = random.uniform(0, 2 * np.pi)
        offsets = np.linspace(-sway_m, sway_m, 2 * int(np.ceil(sway_m / SWAY_STEP_M)) + 1)
        line = np.array([np.cos(heading), np.sin(heading), 0])
        return np.stack([self.response(source + offset * line) for offset in offsets])

    def _walls(self) -> tuple[float, int]:
        """Their absorption, and the order of images that reaches through the reverberation."""
        inverse_sabine = import_extra("pyroomacoustics", "rooms").inverse_sabine
        try:
            return inverse_sabine(self.t60_s, self.size)
        except ValueError:
            # Sabine's formula asks for an absorption above one, where Eyring's still holds.
            for_a_second, order = inverse_sabine(1.0, self.size)
            return 1 - np.exp(-for_a_second / self.t60_s), int(np.ceil(order * self.t60_s))

    def _images(self, source: np.ndarray, microphones: np.ndarray, absorption: float, order: int) -> np.ndarray:
        acoustics = import_extra("pyroomacoustics", "rooms")
        room = acoustics.ShoeBox(
            self.size, fs=self.sample_rate, materials=acoustics.Material(absorption), max_order=order
        )
        room.add_microphone_array(microphones.T)
        room.add_source(source)
        room.compute_rir()
        return np.stack([fit_length(row[0], round((self.t60_s + 0.05) * self.sample_rate)) for row in room.rir])


def room_response(
    array: MicArray,
    azimuth_deg: float,
    elevation_deg: float,
    sample_rate: int,
    t60_s: float,
    random: np.random.Generator,
) -> np.ndarray:
    """A plane wave, and then random echoes from all directions: (channel, time). With `t60_s` zero there are none."""
    echoes = round(ECHOES_PER_S * t60_s)
    delays_s = random.uniform(FIRST_ECHO_S, FIRST_ECHO_S + t60_s, echoes)
    gains = random.standard_normal(echoes) * decay(delays_s, max(t60_s, 1e-3))
    gains = np.r_[1, gains * np.sqrt(ECHO_ENERGY / max(np.sum(gains**2), 1e-30))]
    directions = unit_vectors(np.vstack([toward(azimuth_deg, elevation_deg), random.standard_normal((echoes, 3))]))
    times_s = LEAD_S + np.r_[0, delays_s] - array.positions.numpy() @ directions.T / SPEED_OF_SOUND

    length = round((t60_s + 0.04) * sample_rate)
    fine = impulse_trains(np.round(times_s * sample_rate * OVERSAMPLING), gains, length * OVERSAMPLING)
    return np.fft.irfft(np.fft.rfft(fine)[:, : length // 2 + 1], length)


def impulse_trains(times: np.ndarray, gains: np.ndarray, length: int) -> np.ndarray:
    """(channel, length), with an impulse at each of `times` (channel, path), which two neighbouring samples share.

    Made at a multiple of the sample rate and then band-limited, it is a response with fractional delays.
    """
    before, fraction = times.astype(int), times % 1
    samples = np.hstack([before, before + 1])
    heights = np.hstack([gains * (1 - fraction), gains * fraction])
    return np.stack([np.bincount(*row, length)[:length] for row in zip(samples, heights, strict=True)])


def decay(delays_s: np.ndarray, t60_s: float) -> np.ndarray:
    """The amplitude of reverberation, which falls by 60 dB in `t60_s`."""
    return 10 ** (-3 * delays_s / t60_s)


def mirrored_in_table(points: np.ndarray, table_height_m: float) -> np.ndarray:
    """The images of (..., 3) in a level table top."""
    return points * [1, 1, -1] + [0, 0, 2 * table_height_m]


def crossfades(place: np.ndarray, places: int) -> Iterator[np.ndarray]:
    """A moving source is heard through the responses of fixed places. This is each one's weight at each sample.

    `place` (time,) says where the source is, from 0 to `places - 1`.
    """
    return ((1 - np.abs(place - index)).clip(0) for index in range(places))


def toward(azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> np.ndarray:
    """Unit vectors (..., 3)."""
    return to_vectors(*(torch.tensor(angles, dtype=torch.float64) for angles in (azimuth_deg, elevation_deg))).numpy()


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
