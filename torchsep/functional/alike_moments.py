"""Proposes sources without any geometry, from moments that sound alike in space.

Laufer-Goldshtein, Talmon and Gannot (2018) showed that the similarities between moments span a simplex whose
corners are moments of one talker. Here the corners are picked greedily, which needs no eigenvectors and no count.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.linalg import nonzero
from torchsep.functional.support.precision import full_precision
from torchsep.functional.white_points import WhitePoints

MOMENT_FRAMES = 2
MOST_ANCHORS = 512  # the moments that all are compared with; bounding them keeps the cost linear in length
SHARPNESS = 3
BEST_MOMENTS = 5
LEAST_NOVELTY = 0.15  # the share of its best moments that earlier sources must leave unexplained
UNCLAIMED = 0.05  # the weight of "none of these" in each frame
GOLDEN_RATIO = 0.6180339887  # its multiples spread evenly, however many are taken


@full_precision
def alike_moments(points: WhitePoints, count: int) -> Tensor:
    """The share that each of up to `count` sources has of each frame: (..., count, frame).

    A source whose best moments hardly stand above those picked before it has zeros.
    """
    anchors = _anchors(points.sounding)
    similarity = _similarity(points, anchors)
    # Each anchor stands for the mean of the anchors that are most like it.
    kin = _at(similarity, anchors).clamp(min=0)
    weights = (kin / nonzero(kin.amax(-1, keepdim=True))) ** SHARPNESS
    weights = weights / nonzero(weights.sum(-1, keepdim=True))
    alike = weights @ similarity
    size = (weights * _at(alike, anchors)).sum(-1, keepdim=True)
    candidates = (alike * size.clamp(min=1e-4).rsqrt()).clamp(min=0)

    found = _rows(candidates, _picks(candidates.detach(), count))
    explained = pad(found.detach().cummax(-2)[0], (0, 0, 1, -1))
    is_new = _best((found.detach() - explained).clamp(min=0)) > LEAST_NOVELTY * _best(found.detach())
    activity = (found / nonzero(found.amax(-1, keepdim=True))).square() * is_new
    shares = activity / (activity.sum(-2, keepdim=True) + UNCLAIMED)
    frames = shares.unsqueeze(-1).expand(*shares.shape, MOMENT_FRAMES).flatten(-2)
    return frames.narrow(-1, 0, points.outer.shape[-1])


def _picks(candidates: Tensor, count: int) -> Tensor:
    """One by one, the candidate that adds most to those before it: (..., count, 1)."""
    unexplained, picks = candidates.square(), []
    for _ in range(count):
        picks.append(unexplained.sum(-1, keepdim=True).argmax(-2, keepdim=True))
        unexplained = (unexplained - _rows(unexplained, picks[-1])).relu_()
    return torch.cat(picks, -2)


def _rows(matrix: Tensor, rows: Tensor) -> Tensor:
    return matrix.gather(-2, rows.expand(*rows.shape[:-1], matrix.shape[-1]))


def _at(rows: Tensor, anchors: Tensor) -> Tensor:
    return rows.gather(-1, anchors.expand(*rows.shape[:-1], -1))


def _anchors(sounding: Tensor) -> Tensor:
    """The indices (..., 1, anchor) of sounding moments all over the recording. Padding does not change them."""
    sounding = _pooled(sounding.squeeze(-2)) > 0
    scatter = torch.arange(sounding.shape[-1], device=sounding.device) * GOLDEN_RATIO % 1
    return (scatter + sounding).topk(min(MOST_ANCHORS, sounding.shape[-1]))[1]


def _similarity(points: WhitePoints, anchors: Tensor) -> Tensor:
    """The mean over bands of the inner products of the moments' spatial covariances: (..., anchor, moment)."""
    moments, sounding = _pooled(points.outer).flatten(-3, -2), _pooled(points.sounding.squeeze(-2))
    if moments.shape[-1] > MOST_ANCHORS:
        products = _at(moments, anchors).mT @ moments
    else:
        products = _at(moments.mT @ moments, anchors).mT
    # What any two sounds share is left out: the isotropic part of their covariances.
    live = points.live.sum(-2, keepdim=True)
    isotropic = (live.sign() / live.clamp(min=1)).sum(-3) * _at(sounding, anchors).mT * sounding
    similarity = (products - isotropic) / (MOMENT_FRAMES**2 * live.shape[-3])
    # A moment shares its noise with itself and its neighbours.
    return similarity * ((anchors.mT - torch.arange(similarity.shape[-1], device=anchors.device)).abs() > 1)


def _pooled(frames: Tensor) -> Tensor:
    """The sum of each moment's two frames."""
    first, second = frames[..., ::2], frames[..., 1::2]
    return first + (second if second.shape == first.shape else pad(second, (0, 1)))


def _best(profile: Tensor) -> Tensor:
    return pad(profile, (0, BEST_MOMENTS)).topk(BEST_MOMENTS)[0].mean(-1, keepdim=True)
