"""How a plane wave and a diffuse field look to an array."""

import math

import torch
from torch import Tensor

from torchsep.functional.support.linalg import phasors, products
from torchsep.functional.support.precision import full_precision

SPEED_OF_SOUND = 343.0  # metres a second


@full_precision
def steering_vectors(positions: Tensor, directions: Tensor, frequencies_hz: Tensor) -> Tensor:
    """The phase at each microphone of a plane wave from each direction: (..., freq, channel, direction).

    Args:
        positions: (channel, 3) or (..., channel, 3), metres from the array's centroid.
        directions: (..., direction, 3), unit vectors that point at the talkers.
        frequencies_hz: (freq,).
    """
    wavenumbers = 2 * math.pi / SPEED_OF_SOUND * frequencies_hz
    return phasors(wavenumbers.view(-1, 1, 1) * products(positions, directions.mT).unsqueeze(-3))


def diffuse_coherence(positions: Tensor, frequencies_hz: Tensor) -> Tensor:
    """Coherence between microphones in a field that comes equally from everywhere: (..., freq, channel, channel)."""
    distances = (positions.unsqueeze(-3) - positions.unsqueeze(-2)).norm(dim=-1).unsqueeze(-3)
    return torch.sinc(2 / SPEED_OF_SOUND * frequencies_hz.view(-1, 1, 1) * distances)
