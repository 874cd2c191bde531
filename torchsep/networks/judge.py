"""The judge: which of the candidates' tracks are talkers, which are one voice, and how many talkers they hold."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module, ModuleList
from torch.nn.functional import pad, softplus

from torchsep.functional.support.linalg import off_diagonal, products
from torchsep.networks.features import PER_FRAME, PER_PAIR, PER_TRACK, Features
from torchsep.networks.layers import Dense, load_weights, with_neighbours

WEIGHTS = Path(__file__).with_name("judge.pt")
FRAME_WIDTH, TRACK_WIDTH, PAIR_WIDTH, COUNT_WIDTH, RHYTHMS, TRAITS = 56, 96, 64, 64, 16, 24
DILATIONS, EXCHANGES = (1, 3), 3
ABSENT = -1e4  # the log odds for an empty slot


class Verdict(NamedTuple):
    """Log odds."""

    speech: Tensor  # (..., source): it holds a talker, or a part or an echo of one
    best: Tensor  # (..., source): if so, no other candidate holds that talker better
    same_voice: Tensor  # (..., source, other)
    more_than: Tensor  # (..., source): the candidates hold more than 0 talkers, more than 1, and so on

    @property
    def talker(self) -> Tensor:
        """Each talker has one best candidate, so these chances add up over the parts of one voice."""
        return self.speech.sigmoid() * self.best.sigmoid()


class Judge(Module):
    """Dilated convolutions sum up each track by itself. Then the tracks exchange messages, pair by pair."""

    def __init__(self, weights: Path | None = WEIGHTS) -> None:
        super().__init__()
        self.frame_input = Dense(2 * PER_FRAME, FRAME_WIDTH)
        self.convolutions = ModuleList(Dense(3 * FRAME_WIDTH, FRAME_WIDTH) for _ in DILATIONS)
        self.rhythms = Dense(FRAME_WIDTH, RHYTHMS + 2)
        self.track_input = Dense(2 * FRAME_WIDTH + 2 + PER_TRACK, TRACK_WIDTH)
        self.pair_input = Dense(PER_PAIR + RHYTHMS, PAIR_WIDTH)
        self.traits, self.differences = Dense(TRACK_WIDTH, TRAITS), Dense(TRAITS, PAIR_WIDTH)
        self.exchanges = ModuleList(_Exchange() for _ in range(EXCHANGES))
        self.track_output, self.pair_output = Dense(TRACK_WIDTH, 2), Dense(PAIR_WIDTH, 1)
        self.count_input, self.count_output = Dense(2 * TRACK_WIDTH + 2, COUNT_WIDTH), Dense(COUNT_WIDTH, 2)
        load_weights(self, weights)

    def forward(self, features: Features) -> Verdict:
        sounding = _frame_pairs(features.sounding).amax(-1, keepdim=True)
        frames = self.frame_input(_frame_pairs(features.frames * features.sounding)).relu() * sounding
        for convolution, reach in zip(self.convolutions, DILATIONS, strict=True):
            frames = frames + convolution(*with_neighbours(frames, reach)).relu() * sounding
        # A track is judged where it draws attention, so one remark counts like a long speech.
        attention, rhythms = (self.rhythms(frames).sigmoid() * sounding).mT.split([2, RHYTHMS], -2)
        attended = attention.sum(-1, keepdim=True) + 0.1
        summary = products(attention / attended, frames).flatten(-2), attended.squeeze(-1).clamp(max=100).log() / 2
        tracks = self.track_input(*summary, features.tracks).relu()
        rhythms = (rhythms / (rhythms.square().sum(-1, keepdim=True) + 1e-3).sqrt()).transpose(-3, -2).contiguous()
        pairs = self.pair_input(features.pairs, (2 * products(rhythms, rhythms.mT) - 1).movedim(-3, -1))
        traits = self.traits(tracks)
        pairs = (pairs + self.differences((traits.unsqueeze(-2) - traits.unsqueeze(-3)).abs())).relu()

        present = features.present
        others = off_diagonal(present.unsqueeze(-1) * present.unsqueeze(-2))
        for exchange in self.exchanges:
            tracks, pairs = exchange(tracks, pairs, others.unsqueeze(-1))
        speech, best = self.track_output(tracks).unbind(-1)
        speech, same_voice = speech.masked_fill(present == 0, ABSENT), self.pair_output(pairs).squeeze(-1)
        same_voice = (same_voice + same_voice.mT).masked_fill(others == 0, ABSENT)
        more_than = self._count(tracks * present.unsqueeze(-1), speech.sigmoid() * best.sigmoid())
        return Verdict(speech, best, same_voice, more_than)

    def _count(self, tracks: Tensor, talker: Tensor) -> Tensor:
        """An ordinal regression around the sum of the chances. The tracks correct it, and say how sure it is."""
        expected, variance = talker.sum(-1, keepdim=True), (talker * (1 - talker)).sum(-1, keepdim=True)
        pooled = (tracks * talker.unsqueeze(-1)).sum(-2) / 4, tracks.amax(-2) / 2
        sureness, correction = self.count_output(self.count_input(*pooled, expected - 2, variance).relu()).chunk(2, -1)
        counts = torch.arange(talker.shape[-1], device=talker.device)
        return softplus(4 + 2 * sureness) * (expected + (correction - 1) / 2 - counts)


class _Exchange(Module):
    def __init__(self) -> None:
        super().__init__()
        self.to_pairs, self.within_pairs = Dense(TRACK_WIDTH, 2 * PAIR_WIDTH), Dense(2 * PAIR_WIDTH, PAIR_WIDTH)
        self.to_tracks = Dense(TRACK_WIDTH + 2 * PAIR_WIDTH, TRACK_WIDTH)

    def forward(self, tracks: Tensor, pairs: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        own, other = self.to_pairs(tracks).chunk(2, -1)
        news = (self.within_pairs(pairs, pairs.transpose(-3, -2)) + own.unsqueeze(-2) + other.unsqueeze(-3)).relu()
        messages = news * others
        return tracks + self.to_tracks(tracks, messages.amax(-2), messages.sum(-2) / 4).relu(), pairs + news


def _frame_pairs(frames: Tensor) -> Tensor:
    return pad(frames, (0, 0, 0, frames.shape[-2] % 2)).unflatten(-2, (-1, 2)).flatten(-2)
