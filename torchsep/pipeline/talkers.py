"""The stage that decides who gets a track: from what a search found, or from the caller's masks or turns."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torchsep.findings import Finding, Kind
from torchsep.functional.clustering.spatial_mixture import guided_mixture, subsample_mixture
from torchsep.functional.clustering.subsample import FRAME_STEP, WhitenedPoints, take_subsample
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.levels import microphones
from torchsep.functional.support.linalg import products, take_rows
from torchsep.functional.support.smoothing import moving_average
from torchsep.geometry.angles import azimuth_distance_deg, to_angles, to_azimuth
from torchsep.limits import MAX_COUNTED_SOURCES
from torchsep.nn.directions import OnsetDirections
from torchsep.pipeline.counting import EXPECTED
from torchsep.pipeline.directions import Aims
from torchsep.pipeline.proposal import Proposal
from torchsep.pipeline.search import Found, describe, summed_masks

AIM_WITHIN_DEG = 20.0
ONSET_FRAMES, ONSET = 5, 0.15  # the second is relative to a talker's loudest moment
GUIDED_STEPS, FREE_STEPS = 3, 2  # the free ones find the remarks that nobody labelled
MARGIN_S = 0.3  # by which a turn's ends may be off


def strongest_talkers(found: Found, dry: Tensor, num_sources: int | None, counts: Tensor | None) -> Proposal:
    """All who are likely to be talkers, or the strongest `num_sources`. `counts` (...) lowers that for each item."""
    candidates = found.candidates
    if num_sources is None:
        heard = candidates.is_talker
        outputs = max(1, int(heard.sum(-1).max()))
    else:
        # Whoever asks for talkers gets the likeliest one, even from a clip too short to tell.
        is_likeliest = candidates.confidence >= candidates.confidence.amax(-1, keepdim=True)
        heard, outputs = candidates.present & ((candidates.confidence > EXPECTED) | is_likeliest), num_sources
    slots = candidates.strength.masked_fill(~heard, -1).topk(outputs)[1]
    heard = heard.gather(-1, slots)
    if counts is not None:
        heard = heard & (torch.arange(outputs, device=heard.device) < counts.unsqueeze(-1))
    masks, directions = take_rows(candidates.masks, slots), take_rows(found.directions, slots)
    order = track_order(found.subsample.points, masks, directions, heard)
    proposal = propose(found, _members(found, slots.gather(-1, order), heard.gather(-1, order)))

    count, live = proposal.num_sources, microphones(dry)
    doubts = {Finding(Kind.BAD_GEOMETRY): found.misfit > 0, Finding(Kind.CROWDED): count > live}
    if num_sources is None:
        doubts |= count_doubts(count, candidates.near_miss, live > 0)
    return proposal._replace(doubts=doubts)


def count_doubts(count: Tensor, near_miss: Tensor, has_sound: Tensor) -> dict[Finding, Tensor]:
    return {
        Finding(Kind.COUNT_LIMIT, figures=(MAX_COUNTED_SOURCES,)): count >= MAX_COUNTED_SOURCES,
        Finding(Kind.NEAR_MISS): near_miss,
        Finding(Kind.NOBODY): has_sound & (count == 0) & ~near_miss,
    }


def track_order(points: WhitenedPoints, masks: Tensor, directions: Tensor, heard: Tensor) -> Tensor:
    """Those who are `heard`, by rising azimuth or, with no array, as they first speak."""
    azimuth = to_azimuth(directions)
    place = torch.where(azimuth.isnan(), first_sound(points, masks), azimuth)
    return place.masked_fill(~heard, torch.inf).argsort(dim=-1, stable=True)


def held_sound(points: WhitenedPoints, masks: Tensor) -> Tensor:
    """(..., source, frame): how much of each frame is surely in each of `masks` (..., source, band, frame)."""
    return (masks.square() * swap_bands(points.power.sqrt())).detach().mean(-2)


def first_sound(points: WhitenedPoints, masks: Tensor) -> Tensor:
    """The frame at which each of `masks` first holds much. In a pause, masks mean little."""
    held = moving_average(held_sound(points, masks), ONSET_FRAMES, -1)
    return (held > ONSET * held.amax(-1, keepdim=True)).to(masks.dtype).argmax(-1).to(masks.dtype)


def aimed_talkers(found: Found, aims: Aims) -> Proposal:
    """A track for each given direction, silent where the audio shows nobody. No source is taken twice."""
    confidence = found.candidates.confidence.unsqueeze(-2)
    azimuth, elevation = (angle.unsqueeze(-2) for angle in to_angles(found.directions))
    off_deg = azimuth_distance_deg(aims.azimuth_deg.unsqueeze(-1), azimuth) * elevation.deg2rad().cos().clamp(min=0.5)
    allowed = (off_deg < AIM_WITHIN_DEG) & (confidence > EXPECTED)
    if aims.elevation_deg is not None:
        off_deg = off_deg + (aims.elevation_deg.unsqueeze(-1) - elevation).abs() / 4
    slots = _cheapest_pairs(torch.where(allowed, off_deg + AIM_WITHIN_DEG * (1 - confidence), torch.inf))
    proposal = propose(found, _members(found, slots, slots >= 0))
    return proposal._replace(
        directions=aims.directions(proposal.directions),
        num_sources=torch.full_like(proposal.num_sources, proposal.outputs),
        confidence=None,
        doubts={Finding(Kind.BAD_GEOMETRY): found.misfit > 0},
    )


def _cheapest_pairs(cost: Tensor) -> Tensor:
    """A column of (..., row, column) for each row, cheapest pair first; -1 where only infinite costs are left."""
    rows, columns = (torch.arange(size, device=cost.device) for size in cost.shape[-2:])
    chosen = torch.full(cost.shape[:-1], -1, device=cost.device)
    for _ in range(len(rows)):
        least, pair = cost.flatten(-2).min(-1, keepdim=True)
        row, column = pair // len(columns), pair % len(columns)
        chosen = torch.where((rows == row) & least.isfinite(), column, chosen)
        cost = cost.masked_fill((rows == row).unsqueeze(-1) | (columns == column).unsqueeze(-2), torch.inf)
    return chosen


def propose(found: Found, members: Tensor) -> Proposal:
    """`members` (..., output, source) has ones for what each track holds. All else counts as noise."""
    candidates, heard = found.candidates, members.any(-1)
    masks = summed_masks(members, candidates.masks)
    proposal = Proposal.of_masks(found.subsample, masks, products(members, found.directions), heard)
    return proposal._replace(
        voices=torch.maximum(candidates.is_talker.sum(-1), proposal.num_sources),
        confidence=(members * candidates.confidence.unsqueeze(-2)).amax(-1).masked_fill(~heard, torch.nan),
    )


def _members(found: Found, slots: Tensor, heard: Tensor) -> Tensor:
    chosen = slots.unsqueeze(-1) == torch.arange(found.directions.shape[-2], device=slots.device)
    return (chosen & heard.unsqueeze(-1)).to(found.directions.dtype)


def masked_talkers(
    dry: Tensor, masks: Tensor, aims: Aims | None, sample_rate: int, onset_directions: OnsetDirections | None
) -> Proposal:
    """A track for each of the caller's `masks` (..., source, freq, frame)."""
    subsample = take_subsample(dry.detach(), sample_rate)
    heard, sampled = (microphones(dry) > 0).unsqueeze(-1).expand(masks.shape[:-2]), subsample.sample(masks.detach())
    directions = describe(onset_directions, subsample, sampled)[0]
    directions = directions * heard.unsqueeze(-1) if aims is None else aims.directions(directions)
    return Proposal.of_masks(subsample, sampled, directions, heard)._replace(masks=masks, masks_are_final=True)


def guided_talkers(
    dry: Tensor,
    activity: Tensor,
    sample_rate: int,
    hop_s: float,
    onset_directions: OnsetDirections | None,
    heard_masks: Tensor | None = None,
) -> Proposal:
    """A track for each row of `activity` (..., source, frame): guided source separation (Boeddeker and others).

    Turns that we found ourselves come with `heard_masks`, on the subsample.
    """
    margin = round(MARGIN_S / hop_s)
    activity = max_pool1d(activity.reshape(-1, 1, activity.shape[-1]), 2 * margin + 1, 1, margin).view(activity.shape)
    subsample = take_subsample(dry, sample_rate)
    masks = guided_mixture(subsample.points, activity[..., ::FRAME_STEP], GUIDED_STEPS, heard_masks)
    masks = subsample_mixture(subsample.points, masks, FREE_STEPS)
    heard = (activity.detach().amax(-1) > 0) & (microphones(dry) > 0).unsqueeze(-1)
    directions = describe(onset_directions, subsample, masks)[0] * heard.unsqueeze(-1)
    proposal = Proposal.of_masks(subsample, masks, directions, heard)
    count = torch.full_like(proposal.num_sources, proposal.outputs)
    return proposal._replace(
        num_sources=count, voices=proposal.num_sources, activity=activity, turns_are_given=heard_masks is None
    )
