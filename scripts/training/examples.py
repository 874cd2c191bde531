"""Runs the search on a scene, and keeps what the judge is shown beside what it should have said."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from scripts.training.hearings import Hearing
from torchsep.functional.clustering.rough_tracks import RoughTracks
from torchsep.functional.clustering.subsample import Layout, whitened_points
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.linalg import nonzero
from torchsep.limits import MAX_COUNTED_SOURCES
from torchsep.networks.features import Features, bands_of, features
from torchsep.networks.judge import Judge, Verdict
from torchsep.pipeline.search import judge_candidates, propose_candidates

LEAST_PURITY = 0.2  # the share of a candidate that must be a talker's, for it to stand for that talker
NOBODY = -1


class Example(NamedTuple):
    features: Features
    owners: Tensor  # (source,): the talker whom each candidate mostly holds, or `NOBODY`
    is_best: Tensor  # (source,)


def examples(hearing: Hearing, judge: Judge | None, random: np.random.Generator) -> list[Example]:
    """One for each verdict. With no `judge` yet, the truth decides what is merged, but hesitates as a judge would."""
    points, found = whitened_points(hearing.spectrum), []
    bands = bands_of(Layout(*hearing.layout), like=hearing.spectrum)
    truth, steered = hearing.truth.float(), None if hearing.steered is None else hearing.steered.float()

    def recording(rough: RoughTracks) -> Verdict:
        seen = features(rough, points, bands)
        found.append(Example(Features(*(x.half() for x in seen)), *labels(swap_bands(rough.masks), truth)))
        return judge(seen) if judge else true_verdict(*found[-1][1:], random.uniform(size=len(seen.present)) < 0.25)

    masks = propose_candidates(points, steered, MAX_COUNTED_SOURCES)
    judge_candidates(recording, points, bands.delays, masks)
    return found


def labels(masks: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Each talker gets the candidate that is most like it. The others belong to whatever they hold most of."""
    masks, truth = masks.flatten(1), truth.flatten(1)
    held, weight = masks.square() @ truth.T, truth.sum(0)
    likeness = masks @ truth.T / nonzero(held.sum(1, keepdim=True) * (truth.square() / nonzero(weight)).sum(1)).sqrt()
    likeness = (likeness * (held > LEAST_PURITY * held.sum(1, keepdim=True)))[:, :-1]
    owners = torch.where(held.argmax(1) == len(truth) - 1, NOBODY, held.argmax(1))
    is_best = torch.zeros(len(masks), dtype=torch.bool)
    for candidate, talker in zip(*linear_sum_assignment(likeness.numpy(), maximize=True), strict=True):
        if likeness[candidate, talker] > 0:
            owners[candidate], is_best[candidate] = int(talker), True
    return owners, is_best


def same_voice(owners: Tensor) -> Tensor:
    return (owners.unsqueeze(-1) == owners.unsqueeze(-2)) & (owners != NOBODY).unsqueeze(-1)


def more_than(is_best: Tensor) -> Tensor:
    """Only talkers who have a candidate count, since no other could get a track."""
    return is_best.sum(-1, keepdim=True) > torch.arange(is_best.shape[-1])


def true_verdict(owners: Tensor, is_best: Tensor, hesitates: np.ndarray) -> Verdict:
    merges = same_voice(owners) & ~torch.from_numpy(hesitates).unsqueeze(-1)
    truths = owners != NOBODY, is_best, merges, more_than(is_best)
    return Verdict(*(torch.where(truth, 9.0, -9.0) for truth in truths))
