"""Whether two groups of pieces of speech are one person, and whether a group is a person at all.

In a long recording, both are judged from sums over pairs of pieces, so a merged group's are its parts', added up.
"""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import cosine_similarity

from torchsep.functional.support.linalg import nonzero, products
from torchsep.functional.support.smoothing import ramp
from torchsep.networks.layers import Dense, load_weights

WEIGHTS = Path(__file__).with_name("linking.pt")
PER_LINK, PER_GROUP, PER_SIDES, WIDTH = 37, 13, 4, 32
SHARPNESS = 6
APART = 0.25  # places that are less alike than this count toward a group's strangers
USUAL_STRANGER, USUAL_S = 0.2, 5.0  # the cosine of two people's voices, and the seconds of speech that it counts as
# Of speech in a group, of speech in all, and groups: more is beyond what the training meetings held.
PLENTY_S, LONG_S, MANY = 150.0, 600.0, 16


class Ties(NamedTuple):
    """Each is (group, other): a sum over their pairs of pieces, weighted by the product of the two lengths."""

    voice: Tensor  # the cosine of their voices
    low_place: Tensor  # how alike they sound at the microphones, in three ranges of frequency
    middle_place: Tensor
    high_place: Tensor
    sharp_place: Tensor  # a high power of that, to which only the most alike add
    near: Tensor  # how close they are in time
    near_place: Tensor  # their places' likeness, as far as they are close
    one_source: Tensor  # whether one local source held both
    order: Tensor  # 1 if the other is the later, else -1
    # These are not weighted.
    overlap_s: Tensor
    go_on: Tensor  # how often one goes on where the other stops
    go_on_place: Tensor  # their places' likeness, at those moments

    @property
    def place(self) -> Tensor:
        return (self.low_place + self.middle_place + self.high_place) / 3


class Sizes(NamedTuple):
    """Each is (group,): a sum over its pieces, weighted by their lengths."""

    length_s: Tensor
    confidence: Tensor  # the judge's
    sureness: Tensor  # of the activity
    clarity: Tensor  # of the place
    microphones: Tensor


def link_features(ties: Ties, sizes: Sizes) -> Tensor:
    """(group, other, PER_LINK). Of each pair, the shorter group is described first."""
    length = sizes.length_s
    pairs, shorter = torch.outer(length, length), torch.minimum(length[:, None], length)
    likenesses = torch.stack([ties.voice, ties.low_place, ties.middle_place, ties.high_place], -1) / pairs[..., None]
    within = likenesses.diagonal().mT
    own = torch.cat([within, _of_groups(sizes)], -1)
    is_shorter = (length[:, None] <= length).unsqueeze(-1)
    first, second = torch.where(is_shorter, own[:, None], own), torch.where(is_shorter, own, own[:, None])
    cosines = likenesses / (within[:, None] * within).clamp(min=1e-4).sqrt()
    strangers = _strangers_likeness(ties, length, pairs)
    others = [
        (ties.sharp_place / pairs).clamp(min=1e-6) ** (1 / SHARPNESS),
        (ties.near / shorter + 0.02).log() / 2,
        ties.near_place / (ties.near + 0.02 * shorter),
        (ties.one_source / shorter).log1p() / 2,
        (ties.order / pairs).abs(),
        (ties.overlap_s / shorter).clamp(0, 1).sqrt(),
        (ties.go_on / shorter).clamp(0, 2).sqrt(),
        ties.go_on_place / nonzero(ties.go_on),
        # Among many people, some voices are alike by chance.
        (length.sum() ** 2 / length.square().sum()).clamp(max=MANY).log().expand_as(pairs) / 2 - 0.75,
        3 * ((strangers[:, None] + strangers) / 2 - USUAL_STRANGER),
        3 * (strangers[:, None] - strangers).abs(),
    ]
    return torch.cat([2 * likenesses, 2 * cosines, 2 * torch.stack(others, -1), first, second], -1)


def _strangers_likeness(ties: Ties, length_s: Tensor, pairs: Tensor) -> Tensor:
    """(group,): how like its voice is to those at other places, as in a cohort normalisation.

    One language, device or room makes all voices alike, so a cosine tells little until it is compared with this.
    """
    is_apart = ramp(ties.place / pairs, APART, 0).fill_diagonal_(0)
    usual = USUAL_S * length_s
    return ((is_apart * ties.voice).sum(-1) + USUAL_STRANGER * usual) / ((is_apart * pairs).sum(-1) + usual)


def _of_groups(sizes: Sizes) -> Tensor:
    length, *sums = sizes
    confidence, sureness, clarity, microphones = (total / length for total in sums)
    means = [
        length.clamp(max=PLENTY_S).log() - 1.5,
        confidence,
        4 * (sureness - 0.75),
        2 * clarity,
        microphones.log() - 1.4,
    ]
    return torch.stack(means, -1)


def person_features(ties: Ties, sizes: Sizes, links: Tensor) -> Tensor:
    """(group, PER_GROUP), given the `links`' log odds (group, other). An echo or a scrap is like a longer group."""
    length = sizes.length_s
    is_longer = length[:, None] < length
    likenesses = 2 * torch.stack([ties.voice, ties.place]) / torch.outer(length, length)
    voice, place = (likenesses * is_longer).amax(-1)
    likeliest = links.masked_fill(~is_longer, -torch.inf).amax(-1).clamp(min=-8) / 4
    overlap = ((ties.overlap_s * is_longer).sum(-1) / length).clamp(max=1)
    to_longer = torch.stack([likeliest, voice, place, 2 * overlap, ~is_longer.any(-1)], -1)
    # The longer the recording, the more scraps add up to a group.
    whole = (length.sum().clamp(max=LONG_S).log() - 4.5).expand(len(length), 1)
    return torch.cat([_of_groups(sizes), to_longer, whole, likenesses.diagonal(dim1=1, dim2=2).T], -1)


def side_features(voices: Tensor, members: Tensor) -> Tensor:
    """(..., PER_SIDES) for two groups at one place, whose `members` (..., 2, piece) are seconds of `voices`."""
    sums, length_s = products(members, voices), members.sum(-1)
    cosine = cosine_similarity(sums[..., 0, :], sums[..., 1, :], dim=-1)
    own = members.square().sum((-2, -1))  # what the pieces' likeness to themselves adds
    within = (sums.square().sum((-2, -1)) - own) / (length_s.square().sum(-1) - own).clamp(min=1e-2)
    shorter, longer = length_s.add(0.1).log().aminmax(dim=-1)
    return torch.stack([5 * (cosine - 0.5), 5 * (within - 0.5), 2 * (shorter - 1.2), 2 * (longer - 1.7)], -1)


class Linking(Module):
    """Small perceptrons that give log odds. `one_voice` is for the `side_features` of a clip's talker."""

    def __init__(self, weights: Path | None = WEIGHTS) -> None:
        super().__init__()
        self.same_person, self.is_person = _Perceptron(PER_LINK, WIDTH), _Perceptron(PER_GROUP, WIDTH // 4)
        self.one_voice = _Perceptron(PER_SIDES, 2)
        load_weights(self, weights)


class _Perceptron(Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.hidden, self.output = Dense(inputs, width), Dense(inputs + width, 1)

    def forward(self, features: Tensor) -> Tensor:
        return self.output(features, self.hidden(features).tanh()).squeeze(-1)
