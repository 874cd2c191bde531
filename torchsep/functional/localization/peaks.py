"""Choosing directions from scores on a grid, and refining them between its points."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

CLOSEST_TALKERS_DEG = 14.0
ECHO_FACTOR = 3.0  # the votes that a direction above or below a talker needs, against that talker's
ECHO_DECAY = 0.7  # an echo may outlast its talker by one slot
EVIDENCE_SLOTS = 6


def nearness(grid: Tensor, direction: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Which points of `grid` lie next to `direction` (..., 3), and which above or below it: (..., point).

    Floor and ceiling echoes arrive from a talker's own azimuth. A line (`rank` 1) has one angle only.
    """
    limit = math.cos(math.radians(CLOSEST_TALKERS_DEG))
    beside = direction @ grid.mT > limit
    return beside, beside if rank == 1 else beside | (_heading(direction) @ _heading(grid).mT > limit)


def pick_talkers(
    votes: Tensor, grid: Tensor, axes: Tensor, rank: int, count: int, known: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Take one by one the direction that most outvotes, slot by slot, those already taken.

    A talker has moments in which it outvotes all others; an echo never outvotes its own talker.

    Args:
        votes: (..., slot, point).
        known: (..., source, point), true where the first picks must lie.

    Returns:
        Directions (..., count, 3), and each one's lead in its best moments (..., count).
    """
    votes = pad((votes - votes.mean(-1, keepdim=True)).clamp(min=0), (0, 0, 0, EVIDENCE_SLOTS))
    rivals = torch.zeros_like(votes)
    # Electrical noise and low-frequency rumble reach all microphones at once, like a talker facing a flat array.
    facing = (grid @ axes.select(0, 2) > math.cos(math.radians(20))) & (rank == 2)
    trust = torch.where(facing, 0.25, 1.0)
    tie_break = 1e-2 * votes.sum(-2)
    directions, leads = [], []
    for source in range(count):
        lead = (votes - rivals).clamp(min=0) * trust
        score = lead.sum(-2) + tie_break
        if known is not None and source < known.shape[-2]:
            score = torch.where(known.select(-2, source), votes.sum(-2), -math.inf)
        point = score.argmax(-1, keepdim=True)
        column = point.unsqueeze(-2).expand(*votes.shape[:-1], 1)
        directions.append(grid_points(grid, point).squeeze(-2))
        leads.append(lead.gather(-1, column).squeeze(-1).topk(EVIDENCE_SLOTS)[0].mean(-1))
        beside, stacked = nearness(grid, directions[-1], rank)
        factor = torch.where(stacked, ECHO_FACTOR, 1.0).unsqueeze(-2)
        own = votes.gather(-1, column)
        rivals = torch.maximum(rivals, factor * torch.maximum(own, ECHO_DECAY * own.roll(1, -2)))
        tie_break = torch.where(beside, -1e9, torch.where(stacked, tie_break.clamp(max=0), tie_break))
    return torch.stack(directions, -2), torch.stack(leads, -1)


def grid_neighbours(grid: Tensor, rank: int) -> Tensor:
    """The indices of each point and the points around it."""
    return (grid @ grid.mT).topk(3 if rank == 1 else 9)[1]


def pick_peaks(score: Tensor, grid: Tensor, neighbours: Tensor, rank: int, count: int) -> Tensor:
    """The `count` highest local maxima of a positive `score` (..., point), as directions (..., count, 3)."""
    around = score.index_select(-1, neighbours.flatten()).unflatten(-1, neighbours.shape).amax(-1)
    score = score / score.amax(-1, keepdim=True) + (score >= around)
    directions = []
    for _ in range(count):
        directions.append(grid_points(grid, score.argmax(-1, keepdim=True)).squeeze(-2))
        score = score.masked_fill(nearness(grid, directions[-1], rank)[1], 0)
    return torch.stack(directions, -2)


def refine(
    score: Callable[[Tensor], Tensor],
    directions: Tensor,
    axes: Tensor,
    rank: int,
    step: float,
    halvings: int,
    stretch: float = 0.0,
) -> Tensor:
    """Climb from `directions` (..., source, 3) by a pattern search whose step halves each time.

    `score` maps (..., source, candidate, 3) to (..., source, candidate). `axes` and `rank` are a
    `SearchGrid`'s. A direction's length may differ from one by `stretch`, which absorbs an error in the
    array's size or the speed of sound.
    """
    moves = torch.arange(-1, 2, device=directions.device, dtype=directions.dtype)
    moves = torch.stack(torch.meshgrid([moves] * rank, indexing="ij"), -1).view(-1, rank)
    for halving in range(halvings):
        seen = (directions @ axes.narrow(0, 0, rank).mT).unsqueeze(-2) + moves * (step / 2**halving)
        length = seen.norm(dim=-1, keepdim=True)
        seen = seen * length.clamp(1 - stretch if rank == 3 else 0, 1 + stretch) / length.clamp(min=1e-9)
        # What the array cannot see of a direction goes to the side that it reports.
        unseen = (1 - seen.square().sum(-1, keepdim=True)).clamp(min=0).sqrt()
        candidates = pad(torch.cat([seen, unseen], -1), (0, 2 - rank)) @ axes
        directions = torch.take_along_dim(candidates, score(candidates).argmax(-1)[..., None, None], -2).squeeze(-2)
    return directions


def grid_points(grid: Tensor, indices: Tensor) -> Tensor:
    return grid.index_select(0, indices.flatten()).view(*indices.shape, 3)


def _heading(directions: Tensor) -> Tensor:
    return torch.nn.functional.normalize(directions.narrow(-1, 0, 2), dim=-1, eps=1e-3)
