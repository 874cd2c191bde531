"""The stage that decides who gets a track: counted, as many as asked for, by direction or by masks."""

import numpy as np
import torch
from torch import Tensor

from torchsep.errors import InputError
from torchsep.functional.clustering.subsample import take_subsample
from torchsep.functional.separation.reference import microphone_merit
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.host import fetched
from torchsep.functional.support.levels import microphones
from torchsep.functional.support.linalg import products
from torchsep.limits import MAX_COUNTED_SOURCES
from torchsep.nn.block import check_points
from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.front import Spectra
from torchsep.pipeline.notices import warn_of_empty_directions, warn_of_geometry, warn_of_items
from torchsep.pipeline.proposal import Proposal
from torchsep.pipeline.search import Search, describe, search
from torchsep.pipeline.search.choosing import aimed_sources, strongest_talkers
from torchsep.pipeline.search.directions import Aims, aimed_directions, voted_talkers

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
