"""Responses of a shoebox room, by pyroomacoustics' image sources."""

from dataclasses import dataclass

import numpy as np

from torchsep.errors import import_extra
from torchsep.evaluation.scenes import fit_length

SWAY_STEP_M = 0.01  # neighbouring responses are cross-faded, so they must be well within a wavelength
TABLE_REFLECTION = 0.8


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
