"""Who takes part in a long recording, when each speaks and from where."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.support.linalg import unit_rows
from torchsep.geometry.angles import azimuth_distance_deg, to_azimuth
from torchsep.pipeline.deciding import Decision
from torchsep.pipeline.listening import Pieces
from torchsep.pipeline.turns import LONGEST_PAUSE_S, Heard, bridged
from torchsep.pipeline.windows import Turn

SAME_PLACE_DEG = 15.0


class People(NamedTuple):
    """In the order of their tracks: by rising azimuth or, with no array, as they first speak."""

    turns: list[Turn]
    directions: Tensor  # (person, 3): where each spoke most; NaN with no array
    confidence: Tensor  # (person,)
    heard: Heard | None = None  # where they were told apart by voice too


def people_of(pieces: Pieces, decision: Decision) -> People:
    turns = []
    for person in range(len(decision.confidence)):
        spans_s, direction, length_s = (
            x[decision.person == person] for x in (pieces.spans_s, pieces.direction, pieces.length_s)
        )
        for start_s, end_s in bridged(spans_s.numpy(), LONGEST_PAUSE_S):
            within = (start_s <= spans_s[:, 0]) & (spans_s[:, 1] <= end_s)
            turns.append(Turn(person, start_s, end_s, _main_direction(direction[within], length_s[within])))
    people, order = _in_order(turns, decision.confidence)
    rows = torch.cat([torch.tensor(order, dtype=torch.long).argsort(), torch.tensor([-1])])
    return people._replace(heard=Heard(rows[decision.person], pieces.masks, pieces.first_frame))


def people_by_direction(sightings: Sequence[tuple[Turn, float]], asked: int | None) -> People:
    """For the paper's system, which knows talkers by place alone. A sighting is a window's direction and its votes."""
    places, votes, turns = torch.zeros(0), list[float](), list[Turn]()
    for turn, evidence in sorted(sightings, key=lambda sighting: -sighting[1]):
        assert turn.direction is not None
        azimuth_deg = to_azimuth(turn.direction).view(1).float()
        if not (azimuth_distance_deg(places, azimuth_deg) < SAME_PLACE_DEG).any():
            places, votes = torch.cat([places, azimuth_deg]), [*votes, 0.0]
        row = int(azimuth_distance_deg(places, azimuth_deg).argmin())
        if not any(other.row == row and other.start_s == turn.start_s for other in turns):
            votes[row] += evidence
            turns.append(turn._replace(row=row))
    kept = sorted(range(len(votes)), key=lambda row: -votes[row])[:asked]
    turns = [turn._replace(row=kept.index(turn.row)) for turn in turns if turn.row in kept]
    return _in_order(turns, torch.full((len(kept),), torch.nan))[0]


def _in_order(turns: Sequence[Turn], confidence: Tensor) -> tuple[People, list[int]]:
    """And the row that each of them had before."""
    turns, directions = sorted(turns, key=lambda turn: turn.start_s), torch.zeros(len(confidence), 3)
    order = list(dict.fromkeys(turn.row for turn in turns))
    for row in order:
        own = [(turn.direction, turn.end_s - turn.start_s) for turn in turns if turn.row == row]
        vectors, lengths_s = zip(*own, strict=True)
        directions[row] = _main_direction(torch.stack(vectors), torch.tensor(lengths_s))
    if not directions.isnan().any():
        order = to_azimuth(directions).argsort(stable=True).tolist()
    turns = [turn._replace(row=order.index(turn.row)) for turn in turns]
    return People(turns, directions[order], confidence[order]), order


def _main_direction(directions: Tensor, weights: Tensor) -> Tensor:
    """The mean of those (any, 3) around the most crowded one. A mean of all may point where nobody ever was."""
    directions, weights = directions.float(), weights.float()
    azimuth_deg = to_azimuth(directions)
    is_near = (azimuth_distance_deg(azimuth_deg.unsqueeze(-1), azimuth_deg) < SAME_PLACE_DEG).float()
    return unit_rows((is_near[(is_near @ weights).argmax()] * weights) @ directions)
