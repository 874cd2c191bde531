"""Keeps each talker on one output, by direction."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.geometry.angles import azimuth_distance_deg, to_angles

SAME_TALKER_DEG = 15.0
WALK_DEG_PER_S, WIDEST_GATE_DEG = 10.0, 35.0
UNEXPECTED_EVIDENCE = 1.8  # a false talker would keep a track for good, so one that nobody asked for needs more
STANDING_HALF_LIFE_S = 30.0


@dataclass
class Talker:
    direction: Tensor
    standing: float  # the evidence so far, fading with time
    heard_at_s: float


class TalkerRegister:
    """Talkers in the order in which they first spoke. A talker's index is its output."""

    def __init__(self, capacity: int, talkers_move: bool, expected: bool = False) -> None:
        self.least_evidence = 1.0 if expected else UNEXPECTED_EVIDENCE
        self.capacity, self.talkers_move = capacity, talkers_move
        self.talkers: list[Talker] = []
        self.now_s = 0.0

    def update(self, directions: Tensor, evidence: list[float], now_s: float) -> list[int]:
        """Take in the talkers found in the newest audio, and return their outputs."""
        for talker in self.talkers:
            talker.standing *= 0.5 ** ((now_s - self.now_s) / STANDING_HALF_LIFE_S)
        found = sorted(zip(directions, evidence, strict=True), key=lambda pair: -pair[1])
        pairs = sorted(
            (distance_deg(direction, talker.direction), candidate, output)
            for candidate, (direction, _) in enumerate(found)
            for output, talker in enumerate(self.talkers)
        )
        matched: dict[int, int] = {}
        for distance, candidate, output in pairs:
            if candidate not in matched and output not in matched.values() and distance < self._gate_deg(output, now_s):
                matched[candidate] = output
                self._follow(self.talkers[output], *found[candidate], now_s)
        heard = list(matched.values())
        for candidate, (direction, strength) in enumerate(found):
            if candidate not in matched and (output := self._admit(Talker(direction, strength, now_s), heard)) >= 0:
                heard.append(output)
        self.now_s = now_s
        return sorted(heard)

    def hold(self, directions: Tensor) -> list[int]:
        """Put talkers whose directions are given on the outputs, in that order."""
        self.talkers = [Talker(direction, math.inf, self.now_s) for direction in directions]
        return list(range(len(directions)))

    def _gate_deg(self, output: int, now_s: float) -> float:
        walked = WALK_DEG_PER_S * (now_s - self.talkers[output].heard_at_s) if self.talkers_move else 0
        return min(WIDEST_GATE_DEG, SAME_TALKER_DEG + walked)

    def _follow(self, talker: Talker, direction: Tensor, evidence: float, now_s: float) -> None:
        inertia = 2.0 if self.talkers_move else talker.standing
        talker.direction = torch.lerp(talker.direction, direction, evidence / (evidence + inertia))
        talker.standing += evidence
        talker.heard_at_s = now_s

    def _admit(self, new: Talker, heard: list[int]) -> int:
        """The output that a new talker gets, or -1."""
        if new.standing < self.least_evidence:
            return -1
        if any(distance_deg(new.direction, self.talkers[output].direction) < SAME_TALKER_DEG for output in heard):
            return -1
        if len(self.talkers) < self.capacity:
            self.talkers.append(new)
            return len(self.talkers) - 1
        standing, output = min(
            ((talker.standing, output) for output, talker in enumerate(self.talkers) if output not in heard),
            default=(math.inf, -1),
        )
        if standing > new.standing:
            return -1
        self.talkers[output] = new
        return output


def distance_deg(first: Tensor, second: Tensor) -> float:
    """Elevation is the less certain angle, and azimuth means little overhead."""
    azimuth, elevation = to_angles(torch.stack([first, second]))
    around = azimuth_distance_deg(*azimuth) * elevation.abs().min().deg2rad().cos()
    return math.hypot(float(around), float(elevation[0] - elevation[1]) / 4)
