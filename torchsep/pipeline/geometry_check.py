"""Whether the audio bears out the array's geometry."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.pipeline.notices import warn_of_geometry
from torchsep.pipeline.search import Search

BAD_FIT = 0.8


class GeometryFit(NamedTuple):
    """Sums over the voices of each item, so that a stream can add them up."""

    explained: Tensor = torch.zeros(())
    total: Tensor = torch.zeros(())

    def plus(self, other: "GeometryFit") -> "GeometryFit":
        return GeometryFit(self.explained + other.explained, self.total + other.total)

    def warn(self) -> None:
        warn_of_geometry(self.explained < BAD_FIT * self.total)


def geometry_fit(found: Search) -> GeometryFit:
    weights = found.candidates.is_talker * found.candidates.masks.detach().mean((-2, -1))
    return GeometryFit((found.geometry_fit * weights).sum(-1), weights.sum(-1))
