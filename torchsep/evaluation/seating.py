"""Where the people of a drawn meeting are, and how they move. Positions are in metres from the array's centre."""

from typing import NamedTuple

import numpy as np

from torchsep.errors import InputError
from torchsep.evaluation.image_room import CLEARANCE_M, ImageRoom

APART, LINE_MARGIN = np.radians([25.0, 15.0])
DISTANCES_M, HEIGHTS_M, FROM_WALL_M = (0.7, 2.2), (0.25, 0.5), 0.35
BEHIND_M = (0.5, 1.0)
POSE_S, WALKING_POSE_S = 0.4, 0.06
POSTURE_M, DRIFT_M = np.array([0.06, 0.06, 0.02]), np.array([0.008, 0.008, 0.003])  # for each turn, and each pose
GLANCE, HEAD_DRIFT = np.radians([30.0, 5.0])
WALKING_M_PER_S, STANDING_M = (0.2, 0.6), (0.6, 0.9)


class Poses(NamedTuple):
    """A head through one turn, at even steps from its start to its end."""

    places: np.ndarray  # (pose, 3)
    headings: np.ndarray  # radians


class Walk(NamedTuple):
    """To and fro along an arc round the array."""

    start: float  # radians
    arc: float
    radius_m: float
    height_m: float
    speed_m_per_s: float
    phase: float

    @classmethod
    def draw(cls, microphones: np.ndarray, random: np.random.Generator) -> "Walk":
        first, span = _side(microphones, random)
        arc = random.uniform(np.pi / 3, min(span, np.pi))
        radius_m = random.uniform(1, CLEARANCE_M - FROM_WALL_M)
        height_m, speed, phase = (random.uniform(*limits) for limits in (STANDING_M, WALKING_M_PER_S, (0, 2)))
        return cls(first + random.uniform(0, span - arc), arc, radius_m, height_m, speed, phase)

    def poses(self, start_s: float, end_s: float) -> Poses:
        times_s = np.linspace(start_s, end_s, 2 + int((end_s - start_s) / WALKING_POSE_S))
        laps = self.phase + times_s * self.speed_m_per_s / (self.arc * self.radius_m)
        azimuths = self.start + self.arc * np.abs(laps % 2 - 1)
        return Poses(_place(azimuths, self.radius_m, self.height_m), azimuths + np.pi + np.sin(np.pi * laps))


def draw_seats(count: int, microphones: np.ndarray, room: ImageRoom, random: np.random.Generator) -> np.ndarray:
    """(seat, 3)."""
    first, span = _side(microphones, random)
    slack = span - APART * (count - 1) + 1e-9
    if slack < 0:
        raise InputError(f"cannot place {count} seats {np.degrees(APART):.0f} degrees apart round this array")
    azimuths = random.permutation(first + np.sort(random.uniform(0, slack, count)) + APART * np.arange(count))
    distances_m = random.uniform(DISTANCES_M[0], _furthest_m(azimuths, room))
    return _place(azimuths, distances_m, random.uniform(*HEIGHTS_M, count))


def in_line(seat: np.ndarray, room: ImageRoom, random: np.random.Generator) -> np.ndarray:
    """Two seats in the direction of `seat`, the second behind the first."""
    azimuth = np.arctan2(seat[1], seat[0])
    furthest_m = float(_furthest_m(azimuth, room))
    gap_m = random.uniform(BEHIND_M[0], min(BEHIND_M[1], furthest_m - DISTANCES_M[0]))
    front_m = random.uniform(DISTANCES_M[0], furthest_m - gap_m)
    return _place(np.full(2, azimuth), front_m + np.array([0, gap_m]), np.sort(random.uniform(*HEIGHTS_M, 2)))


def still(seat: np.ndarray) -> Poses:
    return Poses(seat[None], np.arctan2(-seat[1:2], -seat[:1]))


def seated(seat: np.ndarray, seconds: float, random: np.random.Generator) -> Poses:
    """From a new posture, the head drifts and turns."""
    count = 1 + max(1, round(seconds / POSE_S))
    pushes = random.standard_normal((count + 1, 3))
    steps = DRIFT_M * (pushes[1:] + pushes[:-1]) / np.sqrt(2)  # a head keeps its course for a moment
    places = seat + random.normal(0, POSTURE_M) + steps.cumsum(0)
    return Poses(places, still(seat).headings + random.normal(0, GLANCE) + random.normal(0, HEAD_DRIFT, count).cumsum())


def _side(microphones: np.ndarray, random: np.random.Generator) -> tuple[float, float]:
    """The first azimuth at which people may be, and the span from there. A level line tells only one side."""
    _, extents, axes = np.linalg.svd(microphones[:, :2] - microphones[:, :2].mean(0))
    if len(extents) == 2 and extents[1] < 0.02 * extents[0]:
        along = (np.arctan2(axes[0, 1], axes[0, 0]) + np.pi / 4) % np.pi - np.pi / 4
        return along + LINE_MARGIN, np.pi - 2 * LINE_MARGIN
    return random.uniform(0, 2 * np.pi), 2 * np.pi - APART


def _furthest_m(azimuths: np.ndarray, room: ImageRoom) -> np.ndarray:
    return np.minimum(DISTANCES_M[1], room.reach_m(azimuths) - FROM_WALL_M)


def _place(azimuths: np.ndarray, distances_m: np.ndarray | float, heights_m: np.ndarray | float) -> np.ndarray:
    return np.stack(np.broadcast_arrays(distances_m * np.cos(azimuths), distances_m * np.sin(azimuths), heights_m), -1)
