"""Finds the sources in a recording: propose too many candidates, separate them roughly, judge them, and choose."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.clustering.subsample import Subsample, take_subsample
from torchsep.limits import MAX_COUNTED_SOURCES
from torchsep.networks.features import bands_of, features
from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.search.directions import BAD_GEOMETRY_FIT
from torchsep.pipeline.search.judging import Candidates, judge_candidates
from torchsep.pipeline.search.proposing import SPARE_SLOTS, propose_candidates, steered_masks
from torchsep.pipeline.shortcuts import Shortcuts


class Search(NamedTuple):
    subsample: Subsample
    candidates: Candidates
    directions: Tensor  # (..., source, 3); NaN with no array
    geometry_fit: Tensor  # (..., source): low where no plane wave explains the source

    @property
    def misfit(self) -> Tensor:
        """(...): above 0 where the talkers do not bear out the array's geometry. A stream may add these up."""
        weights = self.candidates.is_talker * self.candidates.masks.detach().mean((-2, -1))
        return ((BAD_GEOMETRY_FIT - self.geometry_fit) * weights).sum(-1)


def search(
    pipeline: TalkerPipeline,
    dry: Tensor,
    expected: int | None,
    azimuth_deg: Tensor | None = None,
    counts: Tensor | None = None,
) -> Search:
    """Each `expected` talker has a slot; `counts` (...) may expect fewer. `azimuth_deg` are always tried."""
    subsample, shortcuts = take_subsample(dry, pipeline.sample_rate), Shortcuts(pipeline.check_input, expected or 1)
    points, slots = subsample.points, max(MAX_COUNTED_SOURCES, (expected or 0) + SPARE_SLOTS)
    steered = None if pipeline.array is None else steered_masks(pipeline, dry, subsample, slots, azimuth_deg)
    masks, bands = propose_candidates(points, steered, slots), bands_of(subsample.layout, like=dry)
    asked = counts if counts is not None else expected if azimuth_deg is None else None
    found = judge_candidates(
        lambda x: pipeline.judge(features(x, points, bands)), points, bands.delays, masks, shortcuts, asked
    )
    return Search(subsample, found, *describe(pipeline, subsample, found.masks))


def describe(pipeline: TalkerPipeline, subsample: Subsample, masks: Tensor) -> tuple[Tensor, Tensor]:
    """The direction of what each mask holds, and how well the array's geometry explains it."""
    if pipeline.onset_directions is None:
        return masks.new_full((*masks.shape[:-2], 3), torch.nan), masks.new_ones(masks.shape[:-2])
    return pipeline.onset_directions(subsample, masks)
