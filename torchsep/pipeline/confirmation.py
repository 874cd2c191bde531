"""The stage in which the audio decides: which proposed sources are one, and which are voices."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.kinship import chains, kin
from torchsep.functional.rough_tracks import track_coherence
from torchsep.functional.spatial_mixture import survey_mixture
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.pipeline.shortcuts import Shortcuts
from torchsep.pipeline.sources import Examiner, Sources


class Round(NamedTuple):
    """Steps of the mixture model, and then the coherence above which two tracks are merged."""

    steps: int
    apart: float  # for sources at unrelated places
    together: float  # for sources at one place
    fragment: float  # at one place, a source is merged too if its `vowels` are below this
    stray: float = math.inf  # what is no voice by itself joins a voice that it resembles this much


# Alike moments split a voice by its sounds, which takes patient merging. Directions split it only into echoes.
BLIND_ROUNDS = (Round(3, 0.9, 0.4, 0.0), Round(2, 0.7, 0.2, 0.3), Round(2, 0.5, 0.08, 0.5, stray=0.08))
STEERED_ROUNDS = (Round(3, 0.9, 0.4, 0.0), Round(3, 0.6, 0.25, 0.0))
PLACES = (0.2, 0.8)  # `same_place` of unrelated places, and from where it means one place
WHOLE = 0.7  # in `vowels`
STEADY_DB = 6.0  # a source whose `contrast_db` is below this never pauses
PART_OF_A_VOICE = -3.0  # in evidence


def confirm(examine: Examiner, masks: Tensor, rounds: Sequence[Round], shortcuts: Shortcuts) -> Sources:
    """Fit the mixture model from `masks`, and merge what carries one voice, the surest cases first."""

    def occupied(masks: Tensor) -> Tensor:
        return shortcuts.occupied(masks, masks.detach().amax((-2, -1)) > 0) if shortcuts.allowed else masks

    def regrouped(groups: Tensor, sources: Sources) -> Sources:
        if shortcuts.surely(groups.diagonal(dim1=-2, dim2=-1)):
            return sources
        return examine(occupied(_joined(groups, sources.masks)))

    for done, rules in enumerate(rounds, 1):
        sources = examine(survey_mixture(examine.points, occupied(masks), rules.steps))
        strength = sources.probes.prominence * (sources.contrast_db / 10).clamp(0.1, 1)
        groups = _groups(_merge_margin(sources, rules), strength)
        masks = _joined(groups, sources.masks) if done < len(rounds) else masks
    sources = regrouped(groups, sources)
    return regrouped(_kin_groups(sources, examine.points.microphones), sources)


def _joined(groups: Tensor, masks: Tensor) -> Tensor:
    return swap_bands(groups.unsqueeze(-3) @ swap_bands(masks))


def _kin_groups(sources: Sources, microphones: Tensor) -> Tensor:
    may_speak = (sources.evidence > PART_OF_A_VOICE) & (sources.contrast_db > STEADY_DB)
    links = kin(sources.masks.detach(), sources.probes, sources.same_place, microphones)
    return chains(links & may_speak.unsqueeze(-1) & may_speak.unsqueeze(-2)).to(sources.masks.dtype)


def _merge_margin(sources: Sources, rules: Round) -> Tensor:
    """Above 0 at (..., source, other) where the source is a part or an echo of the other."""
    place = sources.same_place
    # A blurred source fits any place, which is reason enough to merge a fragment, but not two whole voices.
    is_whole = sources.is_voice & (sources.vowels > WHOLE)
    place = torch.where(is_whole.unsqueeze(-1) & is_whole.unsqueeze(-2), torch.minimum(place, place.mT), place)
    place = ((place - PLACES[0]) / (PLACES[1] - PLACES[0])).clamp(0, 1)
    coherence = track_coherence(sources.probes)
    margin = coherence - (rules.apart + (rules.together - rules.apart) * place)
    is_fragment = sources.vowels.unsqueeze(-1) < rules.fragment * place
    margin = torch.where(is_fragment, torch.maximum(margin, 0.1 * coherence + 1e-6), margin)
    is_stray = (sources.evidence < 0).unsqueeze(-1) & (sources.evidence > 0).unsqueeze(-2)
    margin = torch.where(is_stray, torch.maximum(margin, coherence * (0.2 + place) - rules.stray), margin)
    # What is steady holds some of every voice, and must neither swallow one nor dilute it.
    lively = sources.contrast_db > STEADY_DB
    return torch.where(lively.unsqueeze(-1) == lively.unsqueeze(-2), margin, -1.0)


def _groups(margin: Tensor, strength: Tensor) -> Tensor:
    """Ones at (..., head, member). A source joins the stronger one with the best positive `margin`.

    It never joins one that joins another, since a mask that holds two talkers would then unite them.
    """
    slots = torch.arange(strength.shape[-1], device=strength.device)
    margin = torch.where(strength.unsqueeze(-2) > strength.unsqueeze(-1), margin, -1.0)
    is_head = margin.amax(-1) <= 0
    best, head = torch.where(is_head.unsqueeze(-2), margin, -1.0).max(-1)
    return (torch.where(best > 0, head, slots).unsqueeze(-2) == slots.unsqueeze(-1)).to(strength.dtype)
