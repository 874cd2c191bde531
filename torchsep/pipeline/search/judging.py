"""Separates the candidates roughly, has them judged, and merges those that hold one voice."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.clustering.rough_tracks import RoughTracks, rough_tracks
from torchsep.functional.clustering.spatial_mixture import direct_path_masks, subsample_mixture
from torchsep.functional.clustering.whitening import WhitenedPoints
from torchsep.functional.localization.delays import direct_paths
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.linalg import products
from torchsep.networks.judge import Verdict
from torchsep.pipeline.shortcuts import Shortcuts

# Of the mixture model: before the first verdict, after each new start, and after the last verdict.
FIRST_STEPS, RESTART_STEPS, LAST_STEPS = 2, (2, 3), 1
DIRECT_SHARE = 0.9  # of each mask goes by the direct paths; the rest keeps what delays cannot tell apart
LEAST_PRIOR = 0.025  # beside a candidate's confidence, so that a noise keeps the points that come from its place
# The log odds that a merge needs. A wrong one loses a talker for good, while a doubtful one can wait for better masks.
HESITANT, LENIENT = 2.5, -1.0
# Confidences. A lost talker costs twice what a spare track does, so one chance in three is enough for a track.
TALKER, NEAR_MISS, EXPECTED = 1 / 3, 0.15, 0.03  # the last is enough for a talker whom the caller asks for


class Candidates(NamedTuple):
    """Slots, in no order. One that is empty, or was merged into another, has no mask and no confidence."""

    masks: Tensor  # (..., source, band, frame), on the subsample
    confidence: Tensor  # (..., source): the chance that it is a talker whom no other slot holds
    energy: Tensor  # (..., source)
    responses: Tensor  # (..., source, band, channel), as in `RoughTracks`
    trust: Tensor  # (..., source, band)

    @property
    def present(self) -> Tensor:
        return self.masks.detach().amax((-2, -1)) > 0

    @property
    def is_talker(self) -> Tensor:
        return self.confidence > TALKER

    @property
    def near_miss(self) -> Tensor:
        return ((self.confidence > NEAR_MISS) & ~self.is_talker).any(-1)

    @property
    def strength(self) -> Tensor:
        """Energy, lowered steeply by doubt, so that loud music ranks below a quiet talker."""
        return self.energy * self.confidence**4


def judge_candidates(
    judge: Callable[[RoughTracks], Verdict],
    points: WhitenedPoints,
    delays: Tensor,
    masks: Tensor,
    shortcuts: Shortcuts,
    asked: Tensor | int | None = None,
) -> Candidates:
    """The judge is heard twice, and in between the mixture model starts anew. The caller `asked` for so many (...)."""
    masks = shortcuts.occupied(masks.detach().amax((-2, -1)) > 0, masks)[0]
    masks = subsample_mixture(points, masks, FIRST_STEPS)
    verdict = judge(rough := rough_tracks(points, masks))
    first = _merged(masks, rough, verdict.talker, verdict.same_voice - HESITANT, shortcuts)

    masks, responses, trust, prior = first.masks, first.responses, first.trust, first.confidence + LEAST_PRIOR
    for steps in RESTART_STEPS:  # the candidates' direct paths put all bands in one order
        dealt = direct_path_masks(points, masks, swap_bands(direct_paths(responses, trust, delays)), prior)
        masks = subsample_mixture(points, torch.lerp(masks, dealt, DIRECT_SHARE), steps)
        rough = rough_tracks(points, masks)
        responses, trust = rough.responses, rough.trust

    talker = (verdict := judge(rough)).talker
    odds = verdict.same_voice.add(_is_eased(first, talker, asked), alpha=-LENIENT)
    last = _merged(masks, rough, talker, odds, shortcuts)
    return last._replace(masks=subsample_mixture(points, last.masks, LAST_STEPS))


def _is_eased(before: Candidates, talker: Tensor, asked: Tensor | int | None) -> Tensor:
    """Whether lower odds suffice for (..., candidate, other) to be one voice."""
    is_talker = talker > TALKER
    # What gets no track is cancelled, and a hole in a voice is worse than a little noise in it.
    would_be_cancelled = is_talker.unsqueeze(-2) > is_talker.unsqueeze(-1)
    if asked is None:
        return would_be_cancelled
    # With more talkers than were asked for, two are the likelier to be one. With fewer, a doubtful one is wanted.
    surplus = (before.is_talker.sum(-1) - asked)[..., None, None]
    return (surplus > 0) | ((surplus == 0) & would_be_cancelled)


def _merged(masks: Tensor, rough: RoughTracks, talker: Tensor, odds: Tensor, shortcuts: Shortcuts) -> Candidates:
    groups = _groups(talker, odds)
    confidence, energy = products(groups, torch.stack([talker, rough.spectra.sum((-3, -1))], -1)).unbind(-1)
    masks = swap_bands(products(groups.unsqueeze(-3), swap_bands(masks)))
    merged = Candidates(masks, confidence.clamp(max=1), energy, rough.responses, rough.trust)
    return Candidates(*shortcuts.occupied(merged.present, *merged))


def _groups(talker: Tensor, same_voice: Tensor) -> Tensor:
    """Ones at (..., head, member). A candidate joins the likelier talker who most probably has its voice.

    It never joins one that joins another, since a mask that holds two talkers would then unite them.
    """
    slots = torch.arange(talker.shape[-1], device=talker.device)
    odds = same_voice * (talker.unsqueeze(-2) > talker.unsqueeze(-1))
    best, head = (odds * (odds.amax(-1) <= 0).unsqueeze(-2)).max(-1)
    return (torch.where(best > 0, head, slots).unsqueeze(-2) == slots.unsqueeze(-1)).to(talker.dtype)
