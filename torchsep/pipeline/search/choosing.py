"""Chooses which of the judged candidates get a track."""

import torch
from torch import Tensor

from torchsep.functional.support.smoothing import moving_average
from torchsep.geometry.angles import azimuth_distance_deg, to_angles, to_azimuth
from torchsep.pipeline.search import Search
from torchsep.pipeline.search.directions import Aims
from torchsep.pipeline.search.judging import EXPECTED

AIM_WITHIN_DEG = 20.0
ONSET_FRAMES = 5


def strongest_talkers(
    found: Search, num_sources: int | None, counts: Tensor | None, has_array: bool
) -> tuple[Tensor, Tensor]:
    """The slots (..., output) in the order of their tracks, and which of them hold a talker."""
    candidates = found.candidates
    if num_sources is None:
        heard = candidates.is_talker
        outputs = max(1, int(heard.sum(-1).max()))
    else:
        # Whoever asks for talkers gets the likeliest one, even from a clip too short to tell.
        is_likeliest = candidates.confidence >= candidates.confidence.amax(-1, keepdim=True)
        heard, outputs = candidates.present & ((candidates.confidence > EXPECTED) | is_likeliest), num_sources
    slots = candidates.strength.masked_fill_(~heard, -1).topk(outputs)[1]
    heard = heard.gather(-1, slots)
    if counts is not None:
        heard = heard & (torch.arange(outputs, device=heard.device) < counts.unsqueeze(-1))
    place = to_azimuth(found.directions) if has_array else first_sound(candidates.masks)
    order = place.gather(-1, slots).masked_fill_(~heard, torch.inf).argsort(dim=-1, stable=True)
    return slots.gather(-1, order), heard.gather(-1, order)


def first_sound(masks: Tensor) -> Tensor:
    """The frame at which each of `masks` (..., source, band, frame) first holds much."""
    activity = moving_average(masks.detach().mean(-2), ONSET_FRAMES, -1)
    return (activity > 0.4 * activity.amax(-1, keepdim=True)).to(masks.dtype).argmax(-1).to(masks.dtype)


def aimed_sources(found: Search, aims: Aims) -> tuple[Tensor, Tensor]:
    """The slot (..., aim) of the source in each given direction, and whether there is one. None is taken twice."""
    confidence = found.candidates.confidence.unsqueeze(-2)
    azimuth, elevation = (angle.unsqueeze(-2) for angle in to_angles(found.directions))
    off_deg = azimuth_distance_deg(aims.azimuth_deg.unsqueeze(-1), azimuth) * elevation.deg2rad().cos().clamp(min=0.5)
    allowed = (off_deg < AIM_WITHIN_DEG) & (confidence > EXPECTED)
    if aims.elevation_deg is not None:
        off_deg = off_deg + (aims.elevation_deg.unsqueeze(-1) - elevation).abs() / 4
    cost = torch.where(allowed, off_deg + AIM_WITHIN_DEG * (1 - confidence), torch.inf)
    given, count = cost.shape[-2:]
    rows, columns = (torch.arange(size, device=cost.device) for size in (given, count))
    slots = torch.full_like(aims.azimuth_deg, -1, dtype=torch.long)
    for _ in range(given):
        least, pair = cost.flatten(-2).min(-1, keepdim=True)
        row, column = rows == pair // count, columns == pair % count
        slots = torch.where(row & least.isfinite(), pair % count, slots)
        cost = cost.masked_fill(row.unsqueeze(-1) | column.unsqueeze(-2), torch.inf)
    return slots.clamp(min=0), slots >= 0
