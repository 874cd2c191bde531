"""When each of a search's candidates holds somebody's turn, as against a pause, a noise or another talker's leak."""

from pathlib import Path

import torch
from torch import Tensor
from torch.nn import Module, ModuleList

from torchsep.functional.support.linalg import off_diagonal
from torchsep.networks.features import PER_FRAME, PER_PAIR, PER_TRACK, Features
from torchsep.networks.layers import Dense, load_weights, with_neighbours

WEIGHTS = Path(__file__).with_name("activity.pt")
WIDTH, MESSAGE_WIDTH = 48, 16
OWN_DILATIONS, LATER_DILATIONS = (1, 2), (1, 4, 9)
SUREST = 1e-3  # how near a confidence may come to 0 or 1


class Activity(Module):
    """Dilated convolutions over the judge's features. Halfway, each frame hears what the other candidates hold."""

    def __init__(self, weights: Path | None = WEIGHTS) -> None:
        super().__init__()
        self.frame_input, self.track_input = Dense(PER_FRAME, WIDTH), Dense(PER_TRACK + 1, WIDTH)
        self.own = ModuleList(Dense(3 * WIDTH, WIDTH) for _ in OWN_DILATIONS)
        self.say, self.heed, self.hear = (
            Dense(WIDTH, MESSAGE_WIDTH),
            Dense(PER_PAIR, MESSAGE_WIDTH),
            Dense(MESSAGE_WIDTH, WIDTH),
        )
        self.later = ModuleList(Dense(3 * WIDTH, WIDTH) for _ in LATER_DILATIONS)
        self.output = Dense(WIDTH, 1)
        load_weights(self, weights)

    def forward(self, features: Features, confidence: Tensor) -> Tensor:
        """Log odds (..., source, frame), given the judge's `confidence` (..., source)."""
        sounding, present = features.sounding, features.present
        tracks = self.track_input(features.tracks, confidence.logit(SUREST).unsqueeze(-1) / 4)
        frames = (self.frame_input(features.frames) + tracks.unsqueeze(-2)).relu() * sounding
        for layer, reach in zip(self.own, OWN_DILATIONS, strict=True):
            frames = frames + layer(*with_neighbours(frames, reach)).relu() * sounding
        others = off_diagonal(present.unsqueeze(-1) * present.unsqueeze(-2)).unsqueeze(-1)
        heeded = self.heed(features.pairs).sigmoid() * others  # (..., source, other, message)
        heard = (heeded.unsqueeze(-2) * self.say(frames).relu().unsqueeze(-4)).amax(-3)
        frames = frames + self.hear(heard) * sounding
        for layer, reach in zip(self.later, LATER_DILATIONS, strict=True):
            frames = frames + layer(*with_neighbours(frames, reach)).relu() * sounding
        is_there = (sounding.squeeze(-1) * present.unsqueeze(-1)) > 0
        return torch.where(is_there, self.output(frames).squeeze(-1), -30.0)
