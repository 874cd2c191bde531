"""The paper's chain: talkers from directions alone. With quicker blocks, it also starts the other presets' search."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep import functional
from torchsep.findings import Finding, Kind
from torchsep.functional.support.levels import microphones
from torchsep.geometry.angles import to_angles, to_vectors
from torchsep.limits import MAX_COUNTED_SOURCES
from torchsep.nn import protocols
from torchsep.nn.block import check_returned
from torchsep.pipeline.proposal import Proposal

SPARE = 0.04  # of the strongest talker's evidence
OTHER_TALKERS = 3  # modelled beside given directions, so that they can be suppressed
BAD_GEOMETRY_FIT = 0.8


class Aims(NamedTuple):
    """The directions that the caller gave, (..., source)."""

    azimuth_deg: Tensor
    elevation_deg: Tensor | None

    def directions(self, found: Tensor) -> Tensor:
        """As vectors, with the elevations of `found` (..., source, 3) where none were given."""
        return to_vectors(self.azimuth_deg, to_angles(found)[1] if self.elevation_deg is None else self.elevation_deg)


@dataclass(frozen=True)
class PaperChain:
    positions: Tensor
    voting: protocols.DirectionVoting
    music: protocols.MUSIC | None
    separation: protocols.GeometricSeparation
    post_filter: protocols.PostFilter | None

    def voted_talkers(self, dry: Tensor, num_sources: int | None, counts: Tensor | None = None) -> Proposal:
        """Each direction with enough votes is taken for a talker. `counts` (...) lowers `num_sources` for each item."""
        slots = num_sources or min(dry.shape[-3] - 1, MAX_COUNTED_SOURCES)
        directions, evidence, geometry_fit = self.voting(dry, slots, None)
        doubts = {Finding(Kind.BAD_GEOMETRY): geometry_fit < BAD_GEOMETRY_FIT}
        if num_sources is None:
            heard = evidence > 1
            doubts[Finding(Kind.PAPERS_COUNT_LIMIT, figures=(slots,))] = heard.all(-1)
            slots = max(1, int(heard.sum(-1).max()))
        else:
            sounding = (microphones(dry) > 0).unsqueeze(-1)
            heard = sounding & ((evidence > 1) | (evidence >= SPARE * evidence.amax(-1, keepdim=True)))
        if counts is not None:
            heard = heard & (torch.arange(slots, device=dry.device) < counts.unsqueeze(-1))
        if self.music is not None:
            directions = self.music(dry, slots, heard.sum(-1))
            evidence = evidence.sort(descending=True)[0]
            heard = torch.arange(slots, device=dry.device) < heard.sum(-1, keepdim=True)
        order = (to_angles(directions)[0] + 360 * ~heard).argsort(dim=-1, stable=True).narrow(-1, 0, slots)
        directions = torch.take_along_dim(directions * heard.unsqueeze(-1), order.unsqueeze(-1), -2)
        votes = evidence.gather(-1, order)
        return Proposal(directions, heard.gather(-1, order), heard.sum(-1), slots, votes=votes, doubts=doubts)

    def aimed_talkers(self, dry: Tensor, aims: Aims, expected: int) -> Proposal:
        """The given directions followed by whoever else gets votes, with room for so many `expected` in all."""
        given = aims.azimuth_deg.shape[-1]
        others = min(dry.shape[-3] - 1, max(given + OTHER_TALKERS, expected)) - given
        found, evidence, geometry_fit = self.voting(dry, given + others, aims.azimuth_deg)
        directions = torch.cat([aims.directions(found.narrow(-2, 0, given)), found.narrow(-2, given, others)], -2)
        heard = pad(evidence.narrow(-1, given, others) > 1, (given, 0), value=True)
        doubts = {Finding(Kind.BAD_GEOMETRY): geometry_fit < BAD_GEOMETRY_FIT}
        return Proposal(directions, heard, torch.full(dry.shape[:-3], given, device=dry.device), given, doubts=doubts)

    def separate(self, dry: Tensor, steering: Tensor) -> tuple[Tensor, Tensor]:
        """The paper's outputs, before and after its post-filter."""
        shape = (*dry.shape[:-3], steering.shape[-1], *dry.shape[-2:])
        linear, variance = check_returned("separation", self.separation(dry, steering), shape, count=2)
        if self.post_filter is None:
            return linear, linear
        return linear, check_returned("post_filter", self.post_filter(linear, variance), shape)


def plane_waves(positions: Tensor, gains: Tensor, directions: Tensor, heard: Tensor, frequencies_hz: Tensor) -> Tensor:
    """Steering vectors (..., freq, channel, source) with the microphones' `gains`, and zeros where not `heard`."""
    steering = functional.steering_vectors(positions.to(frequencies_hz), directions, frequencies_hz)
    return steering * (gains.unsqueeze(-1) * heard.unsqueeze(-2)).unsqueeze(-3)
