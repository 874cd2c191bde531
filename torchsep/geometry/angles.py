"""Azimuth and elevation in degrees, to and from unit vectors."""

import torch
from torch import Tensor


def to_vectors(azimuth_deg: Tensor, elevation_deg: Tensor) -> Tensor:
    """(...) to (..., 3)."""
    azimuth, elevation = torch.broadcast_tensors(azimuth_deg.deg2rad(), elevation_deg.deg2rad())
    return torch.stack([azimuth.cos() * elevation.cos(), azimuth.sin() * elevation.cos(), elevation.sin()], -1)


def to_angles(directions: Tensor) -> tuple[Tensor, Tensor]:
    """(..., 3) to azimuth in [0, 360) and elevation. A zero vector gives zeros."""
    x, y, z = directions.unbind(-1)
    return to_azimuth(directions), torch.atan2(z, torch.hypot(x, y)).rad2deg() + 0.0


def to_azimuth(directions: Tensor) -> Tensor:
    x, y, _ = (directions + 0.0).unbind(-1)  # adding zero turns -0 into 0, which atan2 tells apart
    return torch.atan2(y, x).rad2deg() % 360 % 360  # a tiny negative angle rounds up to 360 the first time


def azimuth_distance_deg(first: Tensor, second: Tensor) -> Tensor:
    return ((first - second + 180) % 360 - 180).abs()
