"""Separates the candidates roughly, has them judged, and merges those that hold one voice."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.clustering.rough_tracks import RoughTracks, rough_tracks
from torchsep.functional.clustering.spatial_mixture import direct_path_masks, subsample_mixture
from torchsep.functional.clustering.whitening import WhitenedPoints
from torchsep.functional.localization.delays import DelayTable, direct_paths
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.networks.judge import Verdict
from torchsep.pipeline.shortcuts import Shortcuts

DIRECT_SHARE = 0.9  # of each mask goes by the direct paths; the rest keeps what delays cannot tell apart
LEAST_PRIOR = 0.01  # beside a candidate's confidence, so that a noise keeps the points that come from its place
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
    delays: DelayTable,
    masks: Tensor,
    shortcuts: Shortcuts,
    asked: Tensor | float = torch.inf,
) -> Candidates:
    """In three rounds. Between them, the candidates' direct paths put all bands in one order.

    Where there seem to be more talkers than the caller `asked` for (...), two are the likelier to be one.
    """

    def judged(masks: Tensor, steps: int, least_log_odds: Tensor | float, is_last: bool = False) -> Candidates:
        masks = subsample_mixture(points, masks, steps)
        verdict = judge(rough := rough_tracks(points, masks))
        talker = verdict.talker
        if is_last:
            # What gets no track is cancelled, and a hole in a voice is worse than a little noise in it.
            is_talker = talker > TALKER
            least_log_odds = torch.where(is_talker.unsqueeze(-2) > is_talker.unsqueeze(-1), LENIENT, least_log_odds)
        merged = _merged(masks, rough, talker, _groups(talker, verdict.same_voice - least_log_odds))
        return Candidates(*shortcuts.occupied(merged.present, *merged))

    found = judged(shortcuts.occupied(masks.detach().amax((-2, -1)) > 0, masks)[0], steps=2, least_log_odds=HESITANT)
    for steps, is_last in ((2, False), (3, True)):
        least_log_odds = torch.where(found.is_talker.sum(-1) > asked, LENIENT, 0.0)[..., None, None]
        steering = swap_bands(direct_paths(found.responses, found.trust, delays))
        dealt = direct_path_masks(points, found.masks, steering, found.confidence + LEAST_PRIOR)
        found = judged(torch.lerp(found.masks, dealt, DIRECT_SHARE), steps, least_log_odds, is_last)
    return found


def _merged(masks: Tensor, rough: RoughTracks, talker: Tensor, groups: Tensor) -> Candidates:
    confidence, energy = ((groups * x.unsqueeze(-2)).sum(-1) for x in (talker, rough.spectra.sum((-3, -1))))
    masks = swap_bands(groups.unsqueeze(-3) @ swap_bands(masks))
    return Candidates(masks, confidence.clamp(max=1), energy, rough.responses, rough.trust)


def _groups(talker: Tensor, same_voice: Tensor) -> Tensor:
    """Ones at (..., head, member). A candidate joins the likelier talker who most probably has its voice.

    It never joins one that joins another, since a mask that holds two talkers would then unite them.
    """
    slots = torch.arange(talker.shape[-1], device=talker.device)
    odds = same_voice * (talker.unsqueeze(-2) > talker.unsqueeze(-1))
    best, head = (odds * (odds.amax(-1) <= 0).unsqueeze(-2)).max(-1)
    return (torch.where(best > 0, head, slots).unsqueeze(-2) == slots.unsqueeze(-1)).to(talker.dtype)
