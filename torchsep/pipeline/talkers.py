"""The stage that decides who gets a track: counted, as many as asked for, by direction or by masks."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torchsep.errors import InputError
from torchsep.functional.clustering.spatial_mixture import guided_mixture, subsample_mixture
from torchsep.functional.clustering.subsample import FRAME_STEP, take_subsample
from torchsep.functional.separation.reference import microphone_merit
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.host import fetched
from torchsep.functional.support.levels import microphones
from torchsep.functional.support.linalg import products
from torchsep.functional.support.smoothing import moving_average
from torchsep.geometry.angles import azimuth_distance_deg, to_angles, to_azimuth
from torchsep.limits import MAX_ASKED_SOURCES, MAX_COUNTED_SOURCES
from torchsep.nn.block import check_points
from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.directions import Aims, aimed_directions, voted_talkers
from torchsep.pipeline.front import Spectra
from torchsep.pipeline.notices import warn_of_empty_directions, warn_of_geometry, warn_of_items
from torchsep.pipeline.proposal import Proposal
from torchsep.pipeline.search import EXPECTED, Search, describe, search

SHORTEST_SEARCH_S = 1.0
CROWDED = "there are more talkers than microphones, so masks must separate them, and the quality is lower"


def find_talkers(
    pipeline: TalkerPipeline, spectra: Spectra, num_sources: int | None, counts: Tensor | None = None
) -> Proposal:
    """`counts` (...) lowers `num_sources` for each item."""
    if not pipeline.confirms:
        return voted_talkers(pipeline, spectra.searchable, num_sources, counts)
    found = search(pipeline, spectra.searchable, num_sources, counts=counts)
    proposal = propose(
        found, _members(found, *strongest_talkers(found, num_sources, counts, pipeline.array is not None))
    )
    if pipeline.check_input:
        signs = found.misfit, proposal.num_sources, microphones(spectra.dry), found.candidates.near_miss
        misfit, count, live, near_miss = fetched(*signs)
        warn_of_geometry(misfit > 0)
        warn_of_items(count > live, CROWDED)
        if num_sources is None:
            warn_of_count(count, near_miss > 0, live > 0)
    return proposal


def talkers_toward(pipeline: TalkerPipeline, spectra: Spectra, aims: Aims) -> Proposal:
    """`aimed_talkers` for a whole recording, with its warnings."""
    proposal, found = aimed_talkers(pipeline, spectra, aims)
    if pipeline.check_input and found is not None:
        warn_of_geometry(found.misfit > 0)
        warn_of_empty_directions(~proposal.heard, aims.azimuth_deg)
    return proposal


def aimed_talkers(pipeline: TalkerPipeline, spectra: Spectra, aims: Aims) -> tuple[Proposal, Search | None]:
    """A track for each given direction, silent where the audio shows nobody; and the search, if there was one."""
    dry, given = spectra.searchable, aims.azimuth_deg.shape[-1]
    if not pipeline.confirms:
        return aimed_directions(pipeline, dry, aims), None
    if dry.shape[-1] * pipeline.stft.hop_length < SHORTEST_SEARCH_S * pipeline.sample_rate and given < dry.shape[-3]:
        # So little audio cannot overrule the caller.
        return aimed_directions(pipeline, dry, aims)._replace(merit=microphone_merit(dry)), None
    found = search(pipeline, dry, max(given, pipeline.num_sources or 0), aims.azimuth_deg)
    proposal = propose(found, _members(found, *aimed_sources(found, aims)))
    count = torch.full_like(proposal.num_sources, given)
    return proposal._replace(directions=aims.directions(proposal.directions), num_sources=count, confidence=None), found


def masked_talkers(pipeline: TalkerPipeline, dry: Tensor, masks: Tensor, aims: Aims | None) -> Proposal:
    """A track for each of the caller's masks."""
    pipeline.check_beamformer("masks")
    masks = check_points("masks", masks, dry)
    outputs = masks.shape[-3]
    if aims is not None and aims.azimuth_deg.shape[-1] != outputs:
        raise InputError(f"{aims.azimuth_deg.shape[-1]} directions were given, but {outputs} masks")
    pipeline.check_shares("masks", masks)
    masks = masks.expand(*dry.shape[:-3], *masks.shape[-3:])
    subsample = take_subsample(dry.detach(), pipeline.sample_rate)
    heard, sampled = (microphones(dry) > 0).unsqueeze(-1).expand(masks.shape[:-2]), subsample.sample(masks.detach())
    directions = describe(pipeline, subsample, sampled)[0]
    directions = directions * heard.unsqueeze(-1) if aims is None else aims.directions(directions)
    return Proposal.of_masks(subsample, sampled, directions, heard)._replace(masks=masks, masks_are_final=True)


def propose(found: Search, members: Tensor) -> Proposal:
    """`members` (..., output, source) has ones for what each track holds. All else counts as noise."""
    candidates, heard = found.candidates, members.any(-1)
    masks = swap_bands(products(members.unsqueeze(-3), swap_bands(candidates.masks)))
    proposal = Proposal.of_masks(found.subsample, masks, products(members, found.directions), heard)
    return proposal._replace(
        voices=torch.maximum(candidates.is_talker.sum(-1), proposal.num_sources),
        confidence=(members * candidates.confidence.unsqueeze(-2)).amax(-1).masked_fill_(~heard, torch.nan),
    )


def _members(found: Search, slots: Tensor, heard: Tensor) -> Tensor:
    chosen = slots.unsqueeze(-1) == torch.arange(found.directions.shape[-2], device=slots.device)
    return (chosen & heard.unsqueeze(-1)).to(found.directions.dtype)


def warn_of_count(count: np.ndarray, near_miss: np.ndarray, has_sound: np.ndarray) -> None:
    limit = f"the count stops at {MAX_COUNTED_SOURCES}; if there are more talkers, give their number"
    doubt = "another talker may be present; if you know how many there are, give --sources (in Python, num_sources)"
    nobody = "there is sound, but no talker was found; if somebody speaks, give --sources (in Python, num_sources)"
    warn_of_items(count >= MAX_COUNTED_SOURCES, limit)
    warn_of_items(near_miss, doubt)
    warn_of_items(has_sound & (count == 0) & ~near_miss, nobody)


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


GUIDED_STEPS, FREE_STEPS = 3, 2  # the free ones find the remarks that nobody labelled
MARGIN_S = 0.3  # by which a turn's ends may be off


def guided_talkers(pipeline: TalkerPipeline, dry: Tensor, activity: Tensor) -> Proposal:
    """A track for each row of `activity` (..., source, frame)."""
    subsample, activity = take_subsample(dry, pipeline.sample_rate), _widened(pipeline, activity)
    masks = guided_mixture(subsample.points, activity[..., ::FRAME_STEP], GUIDED_STEPS)
    masks = subsample_mixture(subsample.points, masks, FREE_STEPS)
    heard = (activity.detach().amax(-1) > 0) & (microphones(dry) > 0).unsqueeze(-1)
    proposal = Proposal.of_masks(subsample, masks, describe(pipeline, subsample, masks)[0] * heard.unsqueeze(-1), heard)
    count = torch.full_like(proposal.num_sources, proposal.outputs)
    return proposal._replace(num_sources=count, voices=proposal.num_sources, activity=activity)


def _widened(pipeline: TalkerPipeline, activity: Tensor) -> Tensor:
    margin = round(MARGIN_S * pipeline.sample_rate / pipeline.stft.hop_length)
    return max_pool1d(activity.reshape(-1, 1, activity.shape[-1]), 2 * margin + 1, 1, margin).view(activity.shape)


def check_activity(pipeline: TalkerPipeline, dry: Tensor, activity: Any) -> Tensor:
    """With the frames of `dry`. Any other number of frames is spread evenly over the waveform."""
    pipeline.check_beamformer("turns")
    activity, items, frames = torch.as_tensor(activity, device=dry.device), dry.shape[:-3], dry.shape[-1]
    if activity.ndim < 2 or activity.shape[:-2] not in ((), items) or not activity.numel() or activity.is_complex():
        raise InputError(f"activity must be real and {(*items, 'source', 'frame')}, not {tuple(activity.shape)}")
    if activity.shape[-2] > max(MAX_ASKED_SOURCES, activity.shape[-1]):
        raise InputError(f"activity must be (..., source, frame), but {tuple(activity.shape)} looks transposed")
    activity = activity.to(dry.dtype.to_real())
    pipeline.check_shares("activity", activity)
    if (given := activity.shape[-1]) != frames:
        activity = activity.index_select(-1, (2 * torch.arange(frames, device=dry.device) + 1) * given // (2 * frames))
    return activity.expand(*items, -1, -1)
