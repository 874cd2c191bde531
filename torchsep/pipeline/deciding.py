"""The second step through a long recording: who is who, by one clustering of all its pieces of speech.

Groups of pieces are merged, likeliest pair first, while a learned score says that they are one person. That score is
worked out anew for each merged group, which no library's linkage allows. It all happens on the host.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.support.linalg import factorise, nonzero, packed_outer, unit_columns, unit_trace, whiten
from torchsep.networks.linking import SHARPNESS, Linking, Sizes, Ties, link_features, person_features
from torchsep.pipeline.counting import ASKED, EXPECTED, TALKER, strength
from torchsep.pipeline.listening import Pieces

NEAR_S, GO_ON_S = 8.0, 0.7
LOADING = 1e-4
MOST_AT_ONCE, BRANCHES = 128, 4  # more pieces are clustered in so many stretches first, which keeps the merges quick
BLOCK_PIECES = 512  # whose ties with as many others are in memory at once
HESITANT = 2.0  # the log odds that a merge needs within a stretch, since a doubtful one can wait for more evidence
# Chosen on the recipe's validation meetings. It is below even odds, since a group has several chances of a partner.
MERGING = -0.5
JOINING = -2.0  # the log odds at which a scrap, which is no person of its own, goes to one and is not dropped


class Groups(NamedTuple):
    of_piece: Tensor  # (piece,)
    ties: Tensor  # the fields of `Ties`, stacked
    sizes: Tensor  # those of `Sizes`

    @property
    def number(self) -> int:
        return self.sizes.shape[-1]

    def features(self) -> Tensor:
        return link_features(Ties(*self.ties), Sizes(*self.sizes))

    def person_features(self, odds: Tensor) -> Tensor:
        return person_features(Ties(*self.ties), Sizes(*self.sizes), odds)

    def merged(self, kept: int, other: int) -> "Groups":
        into = torch.arange(self.number)
        into[other] = kept
        return self.regrouped(into.unique(return_inverse=True)[1])

    def regrouped(self, into: Tensor) -> "Groups":
        members = torch.nn.functional.one_hot(into).float()
        return Groups(into[self.of_piece], members.T @ self.ties @ members, self.sizes @ members)


class Decision(NamedTuple):
    person: Tensor  # (piece,): -1 for one that is nobody's
    confidence: Tensor  # (person,): the chance that it is a talker whom no other track holds
    best_refused: float  # the same for the likeliest group that got no track


def decide(pieces: Pieces, linking: Linking, asked: int | None, most: int) -> Decision:
    """For `whitened` pieces in order of time. The caller `asked` for so many people; `most` is the limit."""
    if not len(pieces.source):
        return Decision(pieces.source, torch.zeros(0), 0.0)
    groups = gathered(pieces, linking.same_person)
    for groups, odds in merges(groups, linking.same_person):  # noqa: B020
        confidence = linking.is_person(groups.person_features(odds)).sigmoid()
        # The caller's number makes a merge likelier while there are too many people, and less so if none is spare.
        bonus = 0 if asked is None else ASKED if (confidence > TALKER).sum() > asked else -ASKED
        if odds.max() + bonus <= MERGING:
            break
    is_wanted = confidence > (TALKER if asked is None else EXPECTED)
    count = min(most, asked or most, int(is_wanted.sum()))
    energy = pieces.energy.new_zeros(groups.number).index_add(0, groups.of_piece, pieces.energy)
    strengths = strength(energy, confidence).masked_fill(~is_wanted, -1)
    people, scraps = strengths.argsort(descending=True, stable=True).split([count, groups.number - count])
    person = torch.full((groups.number,), -1)
    person[people] = torch.arange(count)
    if count:
        best, likeliest = odds[scraps][:, people].max(-1)
        person[scraps] = likeliest.masked_fill(best < JOINING, -1)
    refused = float(confidence[scraps].max()) if len(scraps) else 0.0
    return Decision(person[groups.of_piece], confidence[people], refused)


def merges(groups: Groups, score: Callable[[Tensor], Tensor]) -> Iterator[tuple[Groups, Tensor]]:
    """The groups with their links' log odds, and the same after each merge of the likeliest pair, down to one."""
    while True:
        odds = score(groups.features()).fill_diagonal_(-torch.inf)
        yield groups, odds
        if groups.number == 1:
            return
        groups = groups.merged(*divmod(int(odds.argmax()), groups.number))


def gathered(pieces: Pieces, score: Callable[[Tensor], Tensor]) -> Groups:
    """Few enough groups to start from: the pieces themselves, or what is surely one person within each stretch."""
    count = len(pieces.source)
    if count <= MOST_AT_ONCE:
        return grouped(pieces, torch.arange(count))
    labels, found = [], 0
    for first, end in pairwise(count * branch // BRANCHES for branch in range(BRANCHES + 1)):
        groups = _surely_merged(gathered(pieces.at(slice(first, end)), score), score)
        labels.append(found + groups.of_piece)
        found += groups.number
    return grouped(pieces, torch.cat(labels))


def _surely_merged(groups: Groups, score: Callable[[Tensor], Tensor]) -> Groups:
    """All pairs who are each other's likeliest are merged at once, which takes far fewer rounds than one by one."""
    while True:
        odds = score(groups.features()).fill_diagonal_(-torch.inf)
        (best, partner), own = torch.maximum(odds, odds.T).max(-1), torch.arange(groups.number)
        is_paired = (best > HESITANT) & (partner[partner] == own)
        if not is_paired.any():
            return groups
        groups = groups.regrouped(torch.where(is_paired, partner.minimum(own), own).unique(return_inverse=True)[1])


def whitened(pieces: Pieces, background: Tensor) -> Pieces:
    """Places are compared against the whole recording's background, so that all windows are measured alike."""
    factor = factorise(unit_trace(background), LOADING)
    responses = unit_columns(whiten(factor, pieces.responses.permute(1, 2, 0))).permute(2, 0, 1)
    floats = {
        name: getattr(pieces, name).float() for name in ("confidence", "sureness", "microphones", "voice", "clarity")
    }
    return pieces._replace(responses=responses.to(torch.complex64), **floats)


def grouped(pieces: Pieces, labels: Tensor) -> Groups:
    count, length = int(labels.max()) + 1, pieces.length_s
    ties = torch.zeros(len(Ties._fields), count, count)
    blocks = [slice(first, first + BLOCK_PIECES) for first in range(0, len(labels), BLOCK_PIECES)]
    for rows in blocks:
        strip = torch.zeros(len(Ties._fields), len(labels[rows]), count)
        for columns in blocks:
            strip.index_add_(2, labels[columns], torch.stack(_ties(pieces.at(rows), pieces.at(columns))))
        ties.index_add_(1, labels[rows], strip)
    means = Sizes(
        torch.ones_like(length), pieces.confidence, pieces.sureness, pieces.clarity.mean(-1), pieces.microphones
    )
    return Groups(labels, ties, torch.zeros(len(means), count).index_add_(1, labels, torch.stack(means) * length))


def _ties(own: Pieces, other: Pieces) -> Ties:
    (start, end), (other_start, other_end) = own.spans_s.T.unsqueeze(-1), other.spans_s.T
    gap_s = (torch.maximum(start, other_start) - torch.minimum(end, other_end)).float()
    low, middle, high = _place_likeness(own, other)
    place, near = (low + middle + high) / 3, (-gap_s.relu() / NEAR_S).exp()
    weighted = [
        own.voice @ other.voice.T,
        *(low, middle, high, place.relu() ** SHARPNESS),
        *(near, near * place),
        own.source.unsqueeze(-1) == other.source,
        (other_start + other_end - start - end).sign().float(),
    ]
    pairs, goes_on = torch.outer(own.length_s, other.length_s), (gap_s.abs() < GO_ON_S).float()
    return Ties._make([*(pairs * tie for tie in weighted), (-gap_s).relu(), goes_on, goes_on * place])


def _place_likeness(own: Pieces, other: Pieces) -> list[Tensor]:
    """(piece, other) in three ranges of frequency: one for the same place, and zero by chance."""
    chance = 1 / torch.maximum(own.microphones.unsqueeze(-1), other.microphones).clamp(min=2)
    likenesses = []
    for (places, weights), (other_places, other_weights) in zip(_places(own), _places(other), strict=True):
        total = weights.T @ other_weights
        likenesses.append((places.T @ other_places - chance * total) / nonzero(total) / (1 - chance))
    return likenesses


def _places(pieces: Pieces) -> Iterator[tuple[Tensor, Tensor]]:
    """For each range: columns whose inner products are the weighted sums of the squared cosines, and the weights."""
    responses, clarity = pieces.responses.permute(1, 2, 0), pieces.clarity.T
    for vectors, weights in zip(responses.tensor_split(3), clarity.tensor_split(3), strict=True):
        yield packed_outer(vectors * weights.sqrt().unsqueeze(-2)).flatten(0, 1), weights
