"""Who is who within one window: how many talkers it holds, which candidate stands for each, and which are their parts.

The count comes first. A voice may fall into candidates in many ways, which the least change of the input tips, and a
walker's falls into several that are each doubtful. The judge's count of them all is far steadier than its word on one.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsep.functional.support.linalg import products
from torchsep.networks.judge import Verdict

# Confidences. A lost talker costs twice what a spare track does, so one chance in three is enough for a track.
TALKER, NEAR_MISS, EXPECTED = 1 / 3, 0.15, 0.03  # the last is enough for a talker whom the caller asks for
ASKED = 2.0  # the log odds that a number of talkers is worth, if the caller gave one
# The exponent of a candidate's own chance, beside the count's. A talker who is only suspected must not make a track of
# a scrap. Chosen on the recipe's validation scenes.
OWN_SAY = 0.25


class Merging(NamedTuple):
    """The log odds of one voice that a merge needs."""

    early: float  # a wrong one loses a talker for good, while a doubtful one can wait for better masks
    into_talker: float  # for a candidate that is too doubtful for a track


# What gets no track is cancelled, and a hole in a voice is far worse than a little noise in it.
FINAL = Merging(2.5, -2.5)
# In a long recording, each source is listened to, and the clustering has more to go by than one window's judge.
BEFORE_LINKING = Merging(6.0, 0.0)


class Grouping(NamedTuple):
    members: Tensor  # (..., head, member): ones for the candidates that each slot is to hold
    confidence: Tensor  # (..., head): zero for a slot that is emptied


def strength(energy: Tensor, confidence: Tensor) -> Tensor:
    """By which talkers are kept, if not all may be. Doubt lowers it steeply, so that music ranks below a voice."""
    return energy * confidence**4


def surely_one_voice(verdict: Verdict, merging: Merging = FINAL) -> Grouping:
    """Only the merges that cannot wait. The chances of a voice's parts add up."""
    members = _members(verdict.talker, verdict.same_voice - merging.early)
    return Grouping(members, products(members, verdict.talker.unsqueeze(-1)).squeeze(-1).clamp(max=1))


def counted(earlier: Verdict, verdict: Verdict, asked: Tensor | int | None, merging: Merging = FINAL) -> Grouping:
    """The candidate in place k is a talker if the count is above k. The caller `asked` for so many (...).

    The `earlier` verdict was on other masks of the same sound, so its count errs in other ways, and has an equal say.
    """
    places, is_new = _ranked(verdict)
    odds = (earlier.more_than.gather(-1, places) + verdict.more_than.gather(-1, places)) / 2
    own = (OWN_SAY * is_new).exp()
    confidence = odds.sigmoid() * own
    is_talker = confidence > TALKER
    if asked is not None:
        is_wanted = places < (asked if isinstance(asked, int) else asked.unsqueeze(-1))
        # The caller's word may overrule the count, for a candidate that has a fair chance by itself.
        wanted, unwanted = torch.maximum(confidence, verdict.talker.square()), (odds - ASKED).sigmoid() * own
        confidence = torch.where(is_wanted, wanted, unwanted)
        is_talker = confidence > torch.where(is_wanted, EXPECTED, TALKER)
    joining = verdict.same_voice - merging.into_talker * is_talker.unsqueeze(-2)
    members = _members(-places, joining.masked_fill(is_talker.unsqueeze(-1), 0))
    return Grouping(members, confidence * members.amax(-1))


def _ranked(verdict: Verdict) -> tuple[Tensor, Tensor]:
    """Each candidate's place, from 0, and its log chance of being a talker who differs from all before it.

    Each place goes to the candidate for which that is highest.
    """
    left, differs = logsigmoid(verdict.speech) + logsigmoid(verdict.best), logsigmoid(-verdict.same_voice)
    differs.diagonal(dim1=-2, dim2=-1).fill_(-torch.inf)
    picks = []
    for _ in range(left.shape[-1]):
        picks.append(likeliest := left.max(-1, keepdim=True))
        left = left + differs.take_along_dim(likeliest.indices.unsqueeze(-1), -2).squeeze(-2)
    is_new, order = (torch.cat(parts, -1) for parts in zip(*picks, strict=True))
    places = order.argsort(-1)
    return places, is_new.gather(-1, places)


def _members(standing: Tensor, odds: Tensor) -> Tensor:
    """A candidate joins that one of a higher `standing` with whom its `odds` (..., source, other) are most above 0.

    It never joins one that joins another, since a mask that holds two talkers would then unite them.
    """
    slots = torch.arange(standing.shape[-1], device=standing.device)
    odds = odds * (standing.unsqueeze(-2) > standing.unsqueeze(-1))
    best, head = (odds * (odds.amax(-1) <= 0).unsqueeze(-2)).max(-1)
    return (torch.where(best > 0, head, slots).unsqueeze(-2) == slots.unsqueeze(-1)).to(odds.dtype)
