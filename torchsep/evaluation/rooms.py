"""Impulse responses of simulated rooms."""

from dataclasses import dataclass

import numpy as np
import torch

from torchsep.errors import import_extra
from torchsep.evaluation.scenes import fit_length
from torchsep.functional.localization.steering import SPEED_OF_SOUND
from torchsep.geometry import MicArray
from torchsep.geometry.angles import to_vectors

SWAY_STEP_M = 0.01  # neighbouring responses are cross-faded, so they must be well within a wavelength
TABLE_REFLECTION = 0.8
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
            mirrored = self.microphones * [1, 1, -1] + [0, 0, 2 * self.table_height_m]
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
    """A plane wave, then echoes from everywhere that together are twice as strong: (channel, time)."""
    echoes = round(8000 * t60_s)
    delays_s = random.uniform(0.006, 0.006 + t60_s, echoes)
    gains = random.standard_normal(echoes) * 10 ** (-3 * delays_s / max(t60_s, 1e-3))
    gains = np.r_[1, gains * np.sqrt(2 / max(np.sum(gains**2), 1e-30))]
    direct = to_vectors(*torch.tensor([azimuth_deg, elevation_deg], dtype=torch.float64)).numpy()
    directions = np.vstack([direct, random.standard_normal((echoes, 3))])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    times_s = 0.008 + np.r_[0, delays_s] - array.positions.numpy() @ directions.T / SPEED_OF_SOUND
    # Impulses on a fine grid, band-limited, give delays between samples.
    length = round((t60_s + 0.04) * sample_rate)
    indices = np.round(times_s * sample_rate * OVERSAMPLING).astype(int)
    fine = np.stack([np.bincount(row, gains, length * OVERSAMPLING) for row in indices])
    return np.fft.irfft(np.fft.rfft(fine)[:, : length // 2 + 1], length)
