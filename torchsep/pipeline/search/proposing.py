"""Proposes candidates, as masks: from directions where there is an array, and from moments that sound alike."""

import torch
from torch import Tensor

from torchsep.functional.clustering.simplex import simplex_shares
from torchsep.functional.clustering.spatial_mixture import initial_masks
from torchsep.functional.clustering.subsample import Subsample
from torchsep.functional.clustering.whitening import WhitenedPoints
from torchsep.functional.separation.geometric_separation import null_steering
from torchsep.nn import DirectionVoting, GeometricSeparation
from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.search.directions import plane_waves
from torchsep.pipeline.shortcuts import occupied_first

SPARE_SLOTS = 2  # beside the talkers who are expected
FREE_SLOTS = 3  # that each kind of candidate leaves to the other, since either may be misled


def propose_candidates(points: WhitenedPoints, steered: Tensor | None, slots: int) -> Tensor:
    """Masks (..., source, band, frame). Those that need no geometry take the slots that `steered` leaves."""
    shares = simplex_shares(points, slots if steered is None else slots - FREE_SLOTS).unsqueeze(-2)
    # To one microphone alone all moments sound alike, and a very short clip has none to compare.
    is_one = (points.rank.amax(-3, keepdim=True) == 1) | (shares.amax((-3, -1), keepdim=True) == 0)
    is_first = torch.arange(shares.shape[-3], device=shares.device).view(-1, 1, 1) == 0
    shares = torch.where(is_one, is_first, shares)
    masks = shares.expand(*shares.shape[:-2], points.power.shape[-3], -1)
    if steered is None:
        return masks
    # A lone direction has no rival, and would swallow a talker who sits behind another. So it starts with less.
    directions = steered.amax((-2, -1), keepdim=True).sign().sum(-3, keepdim=True)
    say = (directions / (directions + 2)).clamp(max=1 / 2)
    masks = torch.cat([steered * say, masks * (1 - say)], -3)
    return occupied_first(masks.amax((-2, -1)) > 0, min(masks.shape[-3], slots), masks)[0]


def steered_masks(
    pipeline: TalkerPipeline, dry: Tensor, subsample: Subsample, slots: int, azimuth_deg: Tensor | None
) -> Tensor:
    """The paper's post-filter on a beam toward each direction that gets votes."""
    if azimuth_deg is not None:
        azimuth_deg = azimuth_deg.narrow(-1, 0, min(azimuth_deg.shape[-1], len(subsample.channels) - 1))
    if type(pipeline.voting) is DirectionVoting and pipeline.music is None:
        slots = min(slots - FREE_SLOTS, len(subsample.channels) + SPARE_SLOTS)
        slots = slots if azimuth_deg is None else max(slots, azimuth_deg.shape[-1])
        directions, evidence = pipeline.voting.roughly(dry, slots, azimuth_deg)
    else:
        # The caller's own blocks were promised fewer sources than microphones.
        slots = min(slots, len(subsample.channels) - 1)
        directions, evidence, _ = pipeline.voting(dry, slots, azimuth_deg)
    heard = evidence > 1
    if azimuth_deg is not None:
        heard.narrow(-1, 0, azimuth_deg.shape[-1]).fill_(True)
    elif pipeline.music is not None:
        directions, heard = pipeline.music(dry, slots, heard.sum(-1)), heard.sort(descending=True)[0]
    positions = pipeline.voting.positions.to(subsample.frequencies_hz).index_select(-2, subsample.channels)
    steering = plane_waves(positions, subsample.gains, directions, heard, subsample.frequencies_hz)
    if type(pipeline.separation) is GeometricSeparation:  # the mixture model makes up for all that its steps would gain
        linear, variance = null_steering(subsample.spectrum, steering, subsample.points.rank)
    else:
        linear, variance = pipeline.separation(subsample.spectrum, steering)
    return initial_masks(linear, linear if pipeline.post_filter is None else pipeline.post_filter(linear, variance))
