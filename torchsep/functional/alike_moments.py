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
    kin = torch.take_along_dim(similarity, anchors, -1).clamp(min=0)
    weights = (kin / nonzero(kin.amax(-1, keepdim=True))) ** SHARPNESS
    weights = weights / nonzero(weights.sum(-1, keepdim=True))
    alike = weights @ similarity
    size = (weights * torch.take_along_dim(alike, anchors, -1)).sum(-1, keepdim=True)
    candidates = (alike * size.clamp(min=1e-4).rsqrt()).clamp(min=0)

    explained = torch.zeros_like(candidates.narrow(-2, 0, 1))
    found, novelties = [], []
    for _ in range(count):
        gain = (candidates.detach().square() - explained.detach().square()).clamp(min=0).sum(-1, keepdim=True)
        profile = torch.take_along_dim(candidates, gain.argmax(-2, keepdim=True), -2)
        found.append(profile)
        novelties.append(_best((profile - explained).clamp(min=0)) / nonzero(_best(profile)))
        explained = torch.maximum(explained, profile)
    activity, novelty = torch.cat(found, -2), torch.cat(novelties, -2)
    activity = (activity / nonzero(activity.amax(-1, keepdim=True))).square() * (novelty > LEAST_NOVELTY)
    shares = activity / (activity.sum(-2, keepdim=True) + UNCLAIMED)
    frames = shares.unsqueeze(-1).expand(*shares.shape, MOMENT_FRAMES).flatten(-2)
    return frames.narrow(-1, 0, points.outer.shape[-1])


def _anchors(sounding: Tensor) -> Tensor:
    """The indices (..., 1, anchor) of sounding moments all over the recording. Padding does not change them."""
    sounding = _pooled(sounding.squeeze(-2)) > 0
    scatter = torch.arange(sounding.shape[-1], device=sounding.device) * GOLDEN_RATIO % 1
    return (scatter + sounding).topk(min(MOST_ANCHORS, sounding.shape[-1]))[1]


def _similarity(points: WhitePoints, anchors: Tensor) -> Tensor:
    """The mean over bands of the inner products of the moments' spatial covariances: (..., anchor, moment)."""
    live = points.live.squeeze(-1)
    isotropic = torch.diag_embed(live / live.sum(-1, keepdim=True).clamp(min=1)).flatten(-2).unsqueeze(-1)
    moments = (_pooled(points.outer) - isotropic * _pooled(points.sounding)).flatten(-3, -2)
    similarity = torch.take_along_dim(moments, anchors, -1).mT @ moments / live.shape[-2]
    # A moment shares its noise with itself and its neighbours.
    return similarity * ((anchors.mT - torch.arange(similarity.shape[-1], device=anchors.device)).abs() > 1)


def _pooled(frames: Tensor) -> Tensor:
    frames = pad(frames, (0, -frames.shape[-1] % MOMENT_FRAMES))
    first, second = frames.unflatten(-1, (frames.shape[-1] // MOMENT_FRAMES, MOMENT_FRAMES)).unbind(-1)
    return (first + second) / 2


def _best(profile: Tensor) -> Tensor:
    return pad(profile, (0, BEST_MOMENTS)).topk(BEST_MOMENTS)[0].mean(-1, keepdim=True)
