"""The stage that says where talkers may be."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.errors import InputError
from torchsep.functional.levels import band_energy
from torchsep.geometry.angles import to_angles, to_vectors
from torchsep.limits import MAX_COUNTED_SOURCES
from torchsep.nn.block import check_num_sources
from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.notices import warn_of_items

SPARE = 0.04  # of the strongest talker's evidence
OTHER_TALKERS = 3  # modelled beside given directions, so that they can be suppressed
BAD_GEOMETRY_FIT = 0.8


class Proposal(NamedTuple):
    """All that extraction is told, whoever proposed it."""

    directions: Tensor  # (..., source, 3); zero past an item's count
    heard: Tensor  # (..., source); false also for a slot that was asked for and has no talker
    evidence: Tensor  # (..., source)
    num_sources: Tensor
    outputs: int  # the first so many sources get a track
    masks: Tensor | None = None  # (..., source, freq, frame), in place of those that the directions give


def find_talkers(
    pipeline: TalkerPipeline, dry: Tensor, num_sources: int | None, at_most: int = MAX_COUNTED_SOURCES
) -> Proposal:
    slots = num_sources or min(len(pipeline.array) - 1, at_most)
    directions, evidence, geometry_fit = pipeline.voting(dry, slots)
    if pipeline.check_input:
        warn_of_geometry(geometry_fit)
    if num_sources is None:
        listed = heard = evidence > 1
        slots = max(1, int(heard.sum(-1).max()))
    else:
        listed = (band_energy(dry.detach()).amax((-2, -1)) > 0).unsqueeze(-1).expand_as(evidence)
        heard = listed & ((evidence > 1) | (evidence >= SPARE * evidence.amax(-1, keepdim=True)))
    if pipeline.music is not None:
        directions = pipeline.music(dry, slots, heard.sum(-1))
        evidence = evidence.sort(descending=True)[0]
        listed, heard = (torch.arange(slots, device=dry.device) < x.sum(-1, keepdim=True) for x in (listed, heard))
    order = (to_angles(directions)[0] + 360 * ~heard).argsort(dim=-1, stable=True).narrow(-1, 0, slots)
    directions = torch.take_along_dim(directions * listed.unsqueeze(-1), order.unsqueeze(-1), -2)
    return Proposal(directions, heard.gather(-1, order), evidence.gather(-1, order), listed.sum(-1), slots)


def given_talkers(pipeline: TalkerPipeline, dry: Tensor, azimuth_deg: Any, elevation_deg: Any) -> Proposal:
    """The given directions followed by whoever else speaks."""
    azimuth = _as_angles(pipeline, azimuth_deg, dry, "azimuth_deg")
    given = azimuth.shape[-1]
    check_num_sources(given, len(pipeline.array))
    slots = min(len(pipeline.array) - 1, max(given + OTHER_TALKERS, pipeline.num_sources or 0))
    found, evidence, geometry_fit = pipeline.voting(dry, slots, azimuth)
    if pipeline.check_input:
        warn_of_geometry(geometry_fit)
    elevation = to_angles(found.narrow(-2, 0, given))[1]
    if elevation_deg is not None:
        elevation = _as_angles(pipeline, elevation_deg, dry, "elevation_deg")
        if elevation.shape[-1] not in (1, given):
            raise InputError(f"{given} azimuths were given, but {elevation.shape[-1]} elevations")
    directions = torch.cat([to_vectors(azimuth, elevation), found.narrow(-2, given, slots - given)], -2)
    heard = pad(evidence.narrow(-1, given, slots - given) > 1, (given, 0), value=True)
    return Proposal(directions, heard, evidence, torch.full(dry.shape[:-3], given, device=dry.device), given)


def _as_angles(pipeline: TalkerPipeline, values: Any, dry: Tensor, name: str) -> Tensor:
    angles = torch.atleast_1d(torch.as_tensor(values, dtype=dry.dtype.to_real(), device=dry.device))
    if angles.shape[:-1] not in ((), dry.shape[:-3]):
        raise InputError(f"{name} must be (source,) or {(*dry.shape[:-3], 'source')}, not {tuple(angles.shape)}")
    if pipeline.check_input and not angles.isfinite().all():
        raise InputError(f"{name} must be finite, not {angles.tolist()}")
    return angles.expand(*dry.shape[:-3], -1)


def warn_of_geometry(geometry_fit: Tensor) -> None:
    text = "the audio fits the array's geometry badly: check the device, the units and the order of the channels"
    warn_of_items(geometry_fit < BAD_GEOMETRY_FIT, text)
