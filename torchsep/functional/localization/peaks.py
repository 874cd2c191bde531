"""Choosing directions from scores on a grid, and refining them between its points."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.linalg import identity, nonzero, products, row_norms
from torchsep.functional.support.tables import table

CLOSEST_TALKERS_DEG = 14.0
ECHO_FACTOR = 3.0  # the votes that a direction above or below a talker needs, against that talker's
ECHO_DECAY = 0.7  # an echo may outlast its talker by one slot
EVIDENCE_SLOTS = 6
TAKEN = -1e9  # as a score


def nearness(grid: Tensor, rank: int) -> Callable[[Tensor], tuple[Tensor, ...]]:
    """For a point (..., 1) of `grid`: which points lie next to it, and which above or below it, (..., 1, point).

    Floor and ceiling echoes arrive from a talker's own azimuth. A line (`rank` 1) has one angle only.
    """
    limit = math.cos(math.radians(CLOSEST_TALKERS_DEG))
    flat = grid.narrow(-1, 0, 2)
    headings = grid if rank == 1 else pad(flat / row_norms(flat).clamp(min=1e-3), (0, 1))
    both = torch.stack([grid, headings])

    def near(point: Tensor) -> tuple[Tensor, ...]:
        beside, in_line = (torch.bmm(both.index_select(1, point.flatten()), both.mT) > limit).view(2, *point.shape, -1)
        return beside, beside | in_line

    return near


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
    # Electrical noise and low-frequency rumble reach all microphones at once, like a talker facing a flat array.
    facing = grid @ axes.select(0, 2) > (math.cos(math.radians(20)) if rank == 2 else 2)
    trust, near = 1 - 0.75 * facing, nearness(grid, rank)
    votes = pad((votes - votes.mean(-1, keepdim=True)).relu(), (0, 0, 0, EVIDENCE_SLOTS))
    lasting, totals = torch.maximum(votes, ECHO_DECAY * votes.roll(1, -2)), votes.sum(-2, keepdim=True)
    lead = votes  # over all that have been taken
    tie_break, points, leads = 1e-2 * totals, [], []
    for source in range(count):
        score = trust * lead.sum(-2, keepdim=True) + tie_break
        if known is not None and source < known.shape[-2]:
            score = torch.where(known.narrow(-2, source, 1), totals, -math.inf)
        points.append(score.argmax(-1))
        column = points[-1].unsqueeze(-2).expand(*votes.shape[:-1], 1)
        leads.append(lead.gather(-1, column))
        if source < count - 1:
            beside, above_or_below = near(points[-1])
            to_beat = lasting.gather(-1, column) * torch.where(above_or_below, ECHO_FACTOR, 1.0)
            lead = torch.minimum(lead, (votes - to_beat).relu())
            tie_break = torch.where(above_or_below, tie_break.clamp(max=0), tie_break).masked_fill(beside, TAKEN)
    chosen = torch.cat(points, -1)
    return grid_points(grid, chosen), torch.cat(leads, -1).topk(EVIDENCE_SLOTS, -2)[0].mean(-2) * trust.take(chosen)


def grid_neighbours(grid: Tensor, rank: int) -> Tensor:
    """The indices of each point and the points around it."""
    return (grid @ grid.mT).topk(3 if rank == 1 else 9)[1]


def pick_peaks(score: Tensor, grid: Tensor, neighbours: Tensor, rank: int, count: int) -> Tensor:
    """The `count` highest local maxima of a positive `score` (..., point), as directions (..., count, 3)."""
    around = score.index_select(-1, neighbours.flatten()).unflatten(-1, neighbours.shape).amax(-1)
    score = score / score.amax(-1, keepdim=True) + (score >= around)
    near, points = nearness(grid, rank), []
    for _ in range(count):
        points.append(score.argmax(-1, keepdim=True))
        score = score.masked_fill(near(points[-1])[1].squeeze(-2), 0)
    return grid_points(grid, torch.cat(points, -1))


def refine(
    score: Callable[[Tensor], Tensor],
    directions: Tensor,
    axes: Tensor,
    rank: int,
    step: float,
    rounds: int,
    stretch: float = 0.0,
    reach: int = 1,
) -> tuple[Tensor, Tensor]:
    """Climb from `directions` (..., source, 3) by a pattern search of `reach` steps each way, which shrinks each round.

    The last round goes to the top of a paraboloid through its scores, and so follows the input smoothly.
    `score` maps (..., source, candidate, 3) to (..., source, candidate). `axes` and `rank` are a
    `SearchGrid`'s. A direction's length may differ from one by `stretch`, which absorbs an error in the
    array's size or the speed of sound. Returns the directions and their scores.
    """
    spanned, (pattern, derivatives) = axes.narrow(0, 0, rank), _pattern(rank, reach, like=directions)
    moves, centres = pattern.mm(spanned), directions.unsqueeze(-2)
    for _ in range(rounds - 1):
        candidates = centres + step * moves
        best = score(candidates).argmax(-1)
        centres, step = candidates.gather(-2, best[..., None, None].expand_as(centres)), step / (2 * reach)
    scores = score(centres + step * moves)
    slope, curvature = products(scores, derivatives).unflatten(-1, (-1, rank)).split([1, rank], -2)
    newton_step = -torch.linalg.solve_ex(curvature, slope.mT)[0].squeeze(-1).nan_to_num().clamp(-reach, reach)
    seen = products(centres.squeeze(-2), spanned.mT) + step * newton_step
    length = row_norms(seen)
    return lifted(seen, length, length.clamp(1 - stretch if rank == 3 else 0, 1 + stretch), axes), scores.amax(-1)


def lifted(seen: Tensor, length: Tensor, wanted: Tensor, axes: Tensor) -> Tensor:
    """Directions from their part along the `axes` that an array spans, which is brought to the `wanted` length."""
    seen, rank = seen * (wanted / nonzero(length)), seen.shape[-1]
    if rank < 3:  # the rest of a unit vector lies on the side that the array reports
        seen = torch.cat([seen, (1 - wanted**2).relu().sqrt()], -1)
    return products(seen, axes.narrow(0, 0, seen.shape[-1]))


@table
def _pattern(rank: int, reach: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The moves (move, rank), and what takes their scores to the gradient and the Hessian, by least squares."""
    steps = torch.arange(-reach, reach + 1, dtype=dtype, device=device)
    moves = torch.stack(torch.meshgrid([steps] * rank, indexing="ij"), -1).view(-1, rank)
    squares = moves.unsqueeze(-1) * moves.unsqueeze(-2) / (1 + identity(rank, moves))
    terms = torch.cat([moves, (squares - squares.mean(0)).flatten(1)], 1)  # over the pattern, these are orthogonal
    return moves, terms / terms.square().sum(0)


def grid_points(grid: Tensor, indices: Tensor) -> Tensor:
    return grid.index_select(0, indices.flatten()).view(*indices.shape, 3)
