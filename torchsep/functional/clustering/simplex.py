"""Finds who speaks when without any geometry, from moments that sound alike in space.

Laufer-Goldshtein, Talmon and Gannot (2018) showed that the leading eigenvectors of the similarities between moments
span a simplex. Its corners are moments of one source, and a moment's place within it gives each source's share.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.clustering.subsample import WhitenedPoints
from torchsep.functional.support.linalg import (
    diagonal,
    factorise,
    nonzero,
    products,
    row_norms,
    solve,
    trace,
    unit_rows,
    unit_trace,
    whiten,
)
from torchsep.functional.support.precision import full_precision
from torchsep.functional.support.tables import table

MOMENT_FRAMES = 2
MOST_ANCHORS = 512  # the moments that all are compared with; bounding them keeps the cost linear in length
FEWEST_CAPPED, ANCHORS_PER_CAPPED = 5, 32
POWER_STEPS, LOADING, ROUNDING = 4, 1e-5, 1e-2
UNCLAIMED = 0.05  # the weight of "none of these" in each frame
GOLDEN_RATIO = 0.6180339887  # its multiples spread evenly, however many are taken


@full_precision
def simplex_shares(points: WhitenedPoints, count: int) -> Tensor:
    """The share that each of `count` sources has of each frame: (..., count, frame)."""
    sounding = _pooled(points.sounding.squeeze(-2)) > 0
    scatter = torch.arange(sounding.shape[-1], device=sounding.device) * GOLDEN_RATIO % 1
    anchors = (scatter + sounding).topk(min(MOST_ANCHORS, sounding.shape[-1]))[1]  # padding does not change them
    similarity = _capped(_similarity(points, anchors), anchors, sounding.sum(-1, keepdim=True))
    similarity, anchors = (x.reshape(-1, *x.shape[-2:]) for x in (similarity, anchors))
    places = _leading_eigenvectors(_at(similarity, anchors), count).bmm(similarity)
    places = places * nonzero(row_norms(places)).rsqrt()
    corners = _corners(places)
    size = nonzero(trace(gram := corners.mT.bmm(corners)))
    activity = solve(factorise(gram, LOADING * size), corners.mT.bmm(places)).relu()
    shares = (activity / (activity.sum(-2, keepdim=True) + UNCLAIMED)).view(*sounding.shape[:-2], count, -1)
    return shares.repeat_interleave(MOMENT_FRAMES, -1).narrow(-1, 0, points.outer.shape[-1])


def _similarity(points: WhitenedPoints, anchors: Tensor) -> Tensor:
    """The inner products of the moments' spatial covariances, over their audible points: (..., anchor, moment)."""
    moments = _pooled(points.outer * points.loudness)
    # What any two sounds share is left out: the isotropic part.
    diagonals = moments[..., :: points.live.shape[-2] + 1, :]
    diagonals -= points.live / points.rank.clamp(min=1) * _pooled(points.loudness)
    moments = moments.flatten(-3, -2)
    if anchors.shape[-1] == moments.shape[-1]:  # then it is quicker to order the products than the moments
        every = products(moments.mT, moments)
        inner, sizes = _at(every, anchors).mT, diagonal(every).unsqueeze(-2)
    else:
        inner, sizes = products(_at(moments, anchors).mT, moments), moments.square().sum(-2, keepdim=True)
    scale = nonzero(sizes) ** -0.25
    # With as many sources as channels, one is the negative of the others' sum, and would get no corner of its own.
    return inner.relu() * (_at(scale, anchors).mT * scale)


def _capped(similarity: Tensor, anchors: Tensor, moments: Tensor) -> Tensor:
    """A moment's best few matches say nothing of its source: itself, its neighbours, and its copies in a loop."""
    most = MOST_ANCHORS // ANCHORS_PER_CAPPED
    best = pad(similarity, (0, 0, 0, most)).topk(most, -2)[0]
    rank = (moments // ANCHORS_PER_CAPPED).clamp(FEWEST_CAPPED, most) - 1
    cap = best.gather(-2, rank.expand(*rank.shape[:-1], best.shape[-1]))
    return torch.minimum(similarity, torch.minimum(cap, _at(cap, anchors).mT))


def _leading_eigenvectors(matrix: Tensor, count: int) -> Tensor:
    """As rows, by orthogonal iteration, since `eigh` reads from the device."""
    matrix, rows = unit_trace(matrix), _first_guess(count, like=matrix).narrow(-1, 0, matrix.shape[-1])
    matrix, rows = matrix.bmm(matrix), rows.expand(len(matrix), -1, -1)
    for _ in range(POWER_STEPS):
        rows = unit_rows(rows.bmm(matrix))
        rows = whiten(factorise(rows.bmm(rows.mT), LOADING), rows)
    return rows


@table
def _first_guess(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    rows, columns = (torch.arange(size, dtype=dtype, device=device) for size in (count, MOST_ANCHORS))
    return (torch.outer(rows + 1, columns) * 2.4).cos()


def _corners(places: Tensor) -> Tensor:
    """By successive projections: each is the moment that lies farthest from the span of those before it.

    One that lies within that span would be a choice of rounding errors, and is zero.
    """
    rest = places.detach()
    picks = [rest.norm(dim=-2, keepdim=True).max(-1, keepdim=True)]
    for _ in range(places.shape[-2] - 1):
        corner = _at(rest, picks[-1].indices) / nonzero(picks[-1].values)
        rest = rest - corner @ (corner.mT @ rest)
        picks.append(rest.norm(dim=-2, keepdim=True).max(-1, keepdim=True))
    sizes, moments = (torch.cat(parts, -1) for parts in zip(*picks, strict=True))
    return _at(places, moments) * (sizes > ROUNDING * sizes.narrow(-1, 0, 1))


def _at(rows: Tensor, columns: Tensor) -> Tensor:
    return rows.gather(-1, columns.expand(*rows.shape[:-1], -1))


def _pooled(frames: Tensor) -> Tensor:
    """The sum of each moment's two frames."""
    first, second = frames[..., ::2], frames[..., 1::2]
    return first + (second if second.shape == first.shape else pad(second, (0, 1)))
