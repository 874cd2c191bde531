"""Who is who within one window: how many talkers it holds, which candidate stands for each, and which are their parts.

The count comes first. A voice may fall into candidates in many ways, which the least change of the input tips, and a
walker's falls into several that are each doubtful. The judge's count of them all is far steadier than its word on one.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsep.functional.support.linalg import products
from torchsep.networks.judge import ABSENT, Verdict

# Confidences. A lost talker costs twice what a spare track does, so one chance in three is enough for a track.
TALKER, NEAR_MISS, EXPECTED = 1 / 3, 0.15, 0.03  # the last is enough for a talker whom the caller asks for
ASKED = 2.0  # the log odds that a number of talkers is worth, if the caller gave one
# The log odds that a merge needs. A wrong one loses a talker for good, while a doubtful one can wait for better masks.
HESITANT = 2.5
# What gets no track is cancelled, and a hole in a voice is far worse than a little noise in it.
SAVING = -2.5


class Grouping(NamedTuple):
    members: Tensor  # (..., head, member): ones for the candidates that each slot is to hold
    confidence: Tensor  # (..., head): zero for a slot that is emptied


def surely_one_voice(verdict: Verdict) -> Grouping:
    """Only the merges that cannot wait. The chances of a voice's parts add up."""
    members = _members(verdict.talker, verdict.same_voice - HESITANT)
    return Grouping(members, products(members, verdict.talker.unsqueeze(-1)).squeeze(-1).clamp(max=1))


def counted(earlier: Verdict, verdict: Verdict, asked: Tensor | int | None) -> Grouping:
    """The talker in place k is as likely as a count above k. The caller `asked` for so many (...).

    The `earlier` verdict was on other masks of the same sound, so its count errs in other ways, and has an equal say.
    """
    places = _places(verdict)
    odds = (earlier.more_than.gather(-1, places) + verdict.more_than.gather(-1, places)) / 2
    odds = odds.masked_fill(verdict.speech == ABSENT, ABSENT)
    is_talker = odds > _log_odds(TALKER)
    if asked is not None:
        is_wanted = places < (asked if isinstance(asked, int) else asked.unsqueeze(-1))
        is_talker = torch.where(is_wanted, odds > _log_odds(EXPECTED), odds - ASKED > _log_odds(TALKER))
    joining = verdict.same_voice - SAVING * is_talker.unsqueeze(-2)
    members = _members(-places, joining.masked_fill(is_talker.unsqueeze(-1), 0))
    return Grouping(members, odds.sigmoid() * members.amax(-1))


def _places(verdict: Verdict) -> Tensor:
    """(..., source), from 0. Each goes to the candidate that is likeliest to be a talker unlike those before it."""
    log_chance, differs = logsigmoid(verdict.speech) + logsigmoid(verdict.best), logsigmoid(-verdict.same_voice)
    differs.diagonal(dim1=-2, dim2=-1).fill_(-torch.inf)
    order = []
    for _ in range(log_chance.shape[-1]):
        order.append(likeliest := log_chance.argmax(-1, keepdim=True))
        log_chance = log_chance + differs.take_along_dim(likeliest.unsqueeze(-1), -2).squeeze(-2)
    return torch.cat(order, -1).argsort(-1)


def _members(standing: Tensor, odds: Tensor) -> Tensor:
    """A candidate joins that one of a higher `standing` with whom its `odds` (..., source, other) are most above 0.

    It never joins one that joins another, since a mask that holds two talkers would then unite them.
    """
    slots = torch.arange(standing.shape[-1], device=standing.device)
    odds = odds * (standing.unsqueeze(-2) > standing.unsqueeze(-1))
    best, head = (odds * (odds.amax(-1) <= 0).unsqueeze(-2)).max(-1)
    return (torch.where(best > 0, head, slots).unsqueeze(-2) == slots.unsqueeze(-1)).to(odds.dtype)


def _log_odds(chance: float) -> float:
    return math.log(chance / (1 - chance))
