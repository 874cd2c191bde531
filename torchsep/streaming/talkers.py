"""Keeps each talker on one output, by direction and by how it sounds at the microphones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.clustering.transfer_functions import TransferFunction
from torchsep.geometry.angles import azimuth_distance_deg, to_angles

SAME_TALKER_DEG = 15.0
WALK_DEG_PER_S, WIDEST_GATE_DEG = 10.0, 35.0
ALIKE, SURELY_ALIKE = 0.3, 0.5
# A false talker would keep a track for good. So one that nobody asked for needs more, where windows are short or many.
UNEXPECTED_EVIDENCE, SURE_EVIDENCE = 2.0, 6.0
KNOWN_EVIDENCE = -3.0  # one who is recognised needs less
INERTIA = 2.0  # the evidence that a talker's last direction is worth
STANDING_HALF_LIFE_S = 30.0


class Sighting(NamedTuple):
    """A source in the newest audio."""

    direction: Tensor  # NaN with no array
    evidence: float  # a talker's is above 1
    energy: float = 0.0
    transfer: TransferFunction | None = None
    middle_s: float = 0.0  # of its sound, within the window
    confidence: float = math.nan  # the judge's


@dataclass
class Talker:
    direction: Tensor
    standing: float  # the evidence so far, fading with time
    heard_at_s: float
    energy: float
    transfer: TransferFunction | None
    confidence: float = math.nan


class TalkerRegister:
    """Talkers in the order in which they first spoke. A talker's index is its output.

    Where it `replaces`, a newcomer to a full register may take the output of a weaker talker who is silent.
    """

    def __init__(self, capacity: int, expected: bool = False, replaces: bool = False) -> None:
        self.capacity, self.expected, self.replaces = capacity, expected, replaces
        self.talkers: list[Talker] = []
        self.now_s = 0.0
        self.strangers: list[Sighting] | None = None  # of the last window: they seemed talkers, and got no output

    def update(self, sightings: Sequence[Sighting], now_s: float, likeness: Tensor | None = None) -> list[int]:
        """The output of each sighting, or -1. Newcomers are admitted in the order given.

        `likeness` (sighting, talker) compares their transfer functions.
        """
        for talker in self.talkers:
            talker.standing *= 0.5 ** ((now_s - self.now_s) / STANDING_HALF_LIFE_S)
        alike = [[0.0] * len(self.talkers)] * len(sightings) if likeness is None else likeness.tolist()
        pairs = [
            (self._match(sighting, talker, alike[index][output], now_s), index, output)
            for index, sighting in enumerate(sightings)
            for output, talker in enumerate(self.talkers)
        ]
        outputs = [-1] * len(sightings)
        for match, index, output in sorted(pairs, reverse=True):
            if match > 0 and outputs[index] < 0 and (output not in outputs or alike[index][output] > SURELY_ALIKE):
                if output not in outputs:
                    self._follow(self.talkers[output], sightings[index], now_s)
                outputs[index] = output
        for index, sighting in enumerate(sightings):
            if outputs[index] < 0 and self._is_believed(sighting):
                heard = {output: known for output, known in zip(outputs, sightings, strict=True) if output >= 0}
                outputs[index] = self._admit(sighting, heard, now_s)
        self.now_s = now_s
        self.strangers = [one for one, k in zip(sightings, outputs, strict=True) if k < 0 and one.evidence > 1]
        return outputs

    def _match(self, sighting: Sighting, talker: Talker, alike: float, now_s: float) -> float:
        """Above 0 if either the direction or the transfer function tells that they are one."""
        walked = WALK_DEG_PER_S * (now_s - talker.heard_at_s)
        off = distance_deg(sighting.direction, talker.direction) / min(WIDEST_GATE_DEG, SAME_TALKER_DEG + walked)
        nearness = 1 - off if off < 1 else 0.0
        is_doubtful = sighting.evidence < 0 and sighting.transfer is not None and alike < SURELY_ALIKE
        if is_doubtful or sighting.evidence < KNOWN_EVIDENCE or not (nearness or alike > ALIKE):
            return 0.0
        # Of a walker's pieces, the nearest lags behind, and the clearest does not.
        return nearness / 4 + alike + (sighting.evidence > 1) / 4 + max(0.0, sighting.evidence) / 10

    def _follow(self, talker: Talker, sighting: Sighting, now_s: float) -> None:
        evidence = max(0.1, sighting.evidence)
        talker.direction = torch.lerp(talker.direction, sighting.direction, evidence / (evidence + INERTIA))
        talker.standing += evidence
        talker.energy += sighting.energy
        talker.heard_at_s, talker.confidence = now_s, max(talker.confidence, sighting.confidence)
        if talker.transfer is not None and sighting.transfer is not None and sighting.evidence > 1:
            talker.transfer = talker.transfer.renewed(sighting.transfer)

    def _is_believed(self, new: Sighting) -> bool:
        """Whether a newcomer is a talker. Short windows mislead, but they overlap, so a true one is in two of them."""
        least = 1 if self.expected else UNEXPECTED_EVIDENCE
        if self.strangers is None:  # one window may be all there is
            return new.evidence >= least
        is_back = any(not distance_deg(new.direction, one.direction) >= SAME_TALKER_DEG for one in self.strangers)
        cannot_wait = self.replaces and (self.expected or new.evidence > SURE_EVIDENCE)
        return new.evidence >= least and (is_back or cannot_wait)

    def _admit(self, new: Sighting, heard: dict[int, Sighting], now_s: float) -> int:
        for output, known in heard.items() if new.transfer is None else ():
            # It may be another stretch of the path of someone who is heard in the same window.
            later_s = new.middle_s - known.middle_s
            apart_deg = distance_deg(new.direction, self.talkers[output].direction)
            if apart_deg < SAME_TALKER_DEG + WALK_DEG_PER_S * abs(later_s):
                if later_s > 0:
                    self._follow(self.talkers[output], new, now_s)
                return -1
        talker = Talker(new.direction, new.evidence, now_s, new.energy, new.transfer, new.confidence)
        if len(self.talkers) < self.capacity:
            self.talkers.append(talker)
            return len(self.talkers) - 1
        speaking = [output for output, known in heard.items() if known.evidence > 1]
        standing, output = min(
            ((known.standing, output) for output, known in enumerate(self.talkers) if output not in speaking),
            default=(math.inf, -1),
        )
        if standing > talker.standing or not self.replaces:
            return -1
        self.talkers[output] = talker
        return output


def strongest(energies: Sequence[float], count: int | None) -> list[int]:
    """The outputs that remain when a recording has ended and `count` talkers were asked for."""
    return sorted(sorted(range(len(energies)), key=lambda output: -energies[output])[:count])


def distance_deg(first: Tensor, second: Tensor) -> float:
    """Elevation is the less certain angle, and azimuth means little overhead. It is NaN with no array."""
    azimuth, elevation = to_angles(torch.stack([first, second]))
    around = azimuth_distance_deg(*azimuth) * elevation.abs().min().deg2rad().cos()
    return math.hypot(float(around), float(elevation[0] - elevation[1]) / 4)
