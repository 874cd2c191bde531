"""Talkers from directions alone: the paper's system, and one of the proposers that the other presets start from."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep import functional
from torchsep.errors import InputError
from torchsep.functional.support.covariance import Carry, no_carry
from torchsep.functional.support.host import sent
from torchsep.functional.support.levels import microphones
from torchsep.geometry.angles import azimuth_distance_deg, to_angles, to_vectors
from torchsep.limits import MAX_COUNTED_SOURCES
from torchsep.nn.directions import DirectionVoting
from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.notices import warn_of_geometry, warn_of_items
from torchsep.pipeline.proposal import Proposal

SPARE = 0.04  # of the strongest talker's evidence
OTHER_TALKERS = 3  # modelled beside given directions, so that they can be suppressed
BAD_GEOMETRY_FIT = 0.8
TOO_CLOSE_DEG = 10.0


class Aims(NamedTuple):
    """The directions that the caller gave, (..., source)."""

    azimuth_deg: Tensor
    elevation_deg: Tensor | None

    def directions(self, found: Tensor) -> Tensor:
        """As vectors, with the elevations of `found` (..., source, 3) where none were given."""
        return to_vectors(self.azimuth_deg, to_angles(found)[1] if self.elevation_deg is None else self.elevation_deg)


def voted_talkers(
    pipeline: TalkerPipeline, dry: Tensor, num_sources: int | None, counts: Tensor | None = None
) -> Proposal:
    """Each direction with enough votes is taken for a talker."""
    slots = num_sources or min(dry.shape[-3] - 1, MAX_COUNTED_SOURCES)
    directions, evidence = _vote(pipeline, dry, slots)
    if num_sources is None:
        heard = evidence > 1
        if pipeline.check_input:
            text = f"the count stops at {slots}, the most that this preset finds with these microphones"
            warn_of_items(heard.all(-1), text)
        slots = max(1, int(heard.sum(-1).max()))
    else:
        sounding = (microphones(dry) > 0).unsqueeze(-1)
        heard = sounding & ((evidence > 1) | (evidence >= SPARE * evidence.amax(-1, keepdim=True)))
    if counts is not None:
        heard = heard & (torch.arange(slots, device=dry.device) < counts.unsqueeze(-1))
    if pipeline.music is not None:
        directions = pipeline.music(dry, slots, heard.sum(-1))
        evidence = evidence.sort(descending=True)[0]
        heard = torch.arange(slots, device=dry.device) < heard.sum(-1, keepdim=True)
    order = (to_angles(directions)[0] + 360 * ~heard).argsort(dim=-1, stable=True).narrow(-1, 0, slots)
    directions = torch.take_along_dim(directions * heard.unsqueeze(-1), order.unsqueeze(-1), -2)
    return Proposal(directions, heard.gather(-1, order), heard.sum(-1), slots, votes=evidence.gather(-1, order))


def aimed_directions(pipeline: TalkerPipeline, dry: Tensor, aims: Aims) -> Proposal:
    """The given directions followed by whoever else gets votes."""
    given = aims.azimuth_deg.shape[-1]
    slots = min(dry.shape[-3] - 1, max(given + OTHER_TALKERS, pipeline.num_sources or 0))
    found, evidence = _vote(pipeline, dry, slots, aims.azimuth_deg)
    directions = torch.cat([aims.directions(found.narrow(-2, 0, given)), found.narrow(-2, given, slots - given)], -2)
    heard = pad(evidence.narrow(-1, given, slots - given) > 1, (given, 0), value=True)
    return Proposal(directions, heard, torch.full(dry.shape[:-3], given, device=dry.device), given)


def _vote(pipeline: TalkerPipeline, dry: Tensor, slots: int, *azimuth_deg: Tensor) -> tuple[Tensor, Tensor]:
    is_ours = type(pipeline.voting) is DirectionVoting  # a caller's own block may not know the keyword
    settings = {"judge_geometry": pipeline.check_input} if is_ours else {}
    directions, evidence, geometry_fit = pipeline.voting(dry, slots, *azimuth_deg, **settings)
    if pipeline.check_input:
        warn_of_geometry(geometry_fit < BAD_GEOMETRY_FIT)
    return directions, evidence


def plane_waves(positions: Tensor, gains: Tensor, directions: Tensor, heard: Tensor, frequencies_hz: Tensor) -> Tensor:
    """Steering vectors (..., freq, channel, source) with the microphones' `gains`, and zeros where not `heard`."""
    steering = functional.steering_vectors(positions.to(frequencies_hz), directions, frequencies_hz)
    return steering * (gains.unsqueeze(-1) * heard.unsqueeze(-2)).unsqueeze(-3)


def separate_by_direction(
    pipeline: TalkerPipeline, dry: Tensor, steering: Tensor, carry: Carry[Tensor] = no_carry
) -> tuple[Tensor, Tensor]:
    """The paper's outputs, before and after its post-filter."""
    linear, variance = pipeline.separation(dry, steering, carry=carry)
    return linear, linear if pipeline.post_filter is None else pipeline.post_filter(linear, variance)


def check_aims(pipeline: TalkerPipeline, dry: Tensor, azimuth_deg: Any, elevation_deg: Any) -> Aims:
    azimuth = _as_angles(pipeline, azimuth_deg, dry, "azimuth_deg")
    given = azimuth.shape[-1]
    pipeline.check_num_sources(given)
    elevation = None if elevation_deg is None else _as_angles(pipeline, elevation_deg, dry, "elevation_deg")
    if elevation is not None and elevation.shape[-1] not in (1, given):
        raise InputError(f"{given} azimuths were given, but {elevation.shape[-1]} elevations")
    if pipeline.check_input:
        _warn_of_aims(pipeline, azimuth, torch.zeros_like(azimuth) if elevation is None else elevation)
    return Aims(azimuth, elevation)


def _warn_of_aims(pipeline: TalkerPipeline, azimuth: Tensor, elevation: Tensor) -> None:
    given = azimuth.shape[-1]
    around = azimuth_distance_deg(azimuth.unsqueeze(-1), azimuth.unsqueeze(-2))
    close = (around.hypot(elevation.unsqueeze(-1) - elevation.unsqueeze(-2)) < TOO_CLOSE_DEG).triu(1)
    warn_of_items(
        close.any((-2, -1)),
        f"two of the given directions are under {TOO_CLOSE_DEG:g} degrees apart; "
        "if one talker sits there, only one of their tracks will hold that voice",
    )
    if pipeline.num_sources not in (None, given):
        text = f"{pipeline.num_sources} sources were asked for, but the directions given decide: there are {given}"
        warn_of_items(torch.ones(azimuth.shape[:-1], dtype=torch.bool), text)


def _as_angles(pipeline: TalkerPipeline, values: Any, dry: Tensor, name: str) -> Tensor:
    angles = torch.atleast_1d(torch.as_tensor(values, dtype=dry.dtype.to_real()))
    if angles.shape[:-1] not in ((), dry.shape[:-3]):
        raise InputError(f"{name} must be (source,) or {(*dry.shape[:-3], 'source')}, not {tuple(angles.shape)}")
    if pipeline.check_input and not angles.isfinite().all():
        raise InputError(f"{name} must be finite, not {angles.tolist()}")
    return sent(angles, dry).expand(*dry.shape[:-3], -1)
