"""The stage in which the audio decides: which proposed sources are one, and which are voices."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.delays import delay_correlations, same_place
from torchsep.functional.kinship import chains, kin
from torchsep.functional.probe_tracks import ProbeTracks, probe_tracks, track_coherence
from torchsep.functional.spatial_mixture import survey_mixture
from torchsep.functional.support.linalg import power
from torchsep.functional.survey import Survey
from torchsep.functional.voicing import contrast_db, harmonicity
from torchsep.functional.white_points import WhitePoints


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
DOUBTFUL = -2.5  # the evidence down to which a source passes for a talker whom the caller expects
BIAS = 14.2  # puts the border between voices and all else at an evidence of 0
CLEAR_PITCH = 0.37  # a `harmonicity` just above that of noise


class Sources(NamedTuple):
    """A fixed number of slots. A source that was merged into another leaves zeros."""

    masks: Tensor  # (..., source, band, frame), on the survey
    probes: ProbeTracks
    correlations: Tensor  # (..., source, pair, delay)
    contrast_db: Tensor  # (..., source): how far it rises above its own quiet moments
    vowels: Tensor  # (..., source), 0 to 1: how much of its low bands is its own, as a whole voice's vowels are
    focus: Tensor  # (..., source), 0 to 1: how well one delay for each pair of microphones explains it
    evidence: Tensor  # (..., source); a voice's is above 0

    @property
    def present(self) -> Tensor:
        return self.masks.detach().amax((-2, -1)) > 0

    @property
    def is_voice(self) -> Tensor:
        return self.evidence > 0

    @property
    def level_db(self) -> Tensor:
        return 10 * (power(self.probes.responses).sum((-2, -1)) + 1e-20).log10()


def confirm(survey: Survey, points: WhitePoints, masks: Tensor, rounds: Sequence[Round]) -> Sources:
    """Fit the mixture model from `masks`, and merge what carries one voice, the surest cases first."""
    for rules in rounds:
        sources = measure(survey, points, survey_mixture(points, masks, rules.steps))
        strength = sources.probes.prominence * (sources.contrast_db / 10).clamp(0.1, 1)
        masks = (_groups(_merge_margin(sources, rules), strength) @ sources.masks.flatten(-2)).view(masks.shape)
    return measure(survey, points, _join_kin(measure(survey, points, masks), points.microphones))


def _join_kin(sources: Sources, microphones: Tensor) -> Tensor:
    may_speak = (sources.evidence > PART_OF_A_VOICE) & (sources.contrast_db > STEADY_DB)
    links = kin(sources.masks.detach(), sources.probes, same_place(sources.correlations), microphones)
    groups = chains(links & may_speak.unsqueeze(-1) & may_speak.unsqueeze(-2)).to(sources.masks.dtype)
    return (groups @ sources.masks.flatten(-2)).view(sources.masks.shape)


def _merge_margin(sources: Sources, rules: Round) -> Tensor:
    """Above 0 at (..., source, other) where the source is a part or an echo of the other."""
    place = same_place(sources.correlations)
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


def measure(survey: Survey, points: WhitePoints, masks: Tensor) -> Sources:
    shares = masks.detach()
    probes = probe_tracks(points, shares)
    tracks = power(probes.tracks)
    envelope = (tracks * (probes.clarity + 0.02).unsqueeze(-1)).sum(-2)
    contrast = contrast_db(envelope, shares.mean(-2), points.sounding.squeeze(-2))

    low, low_shares, gains = (x.narrow(-2, 0, survey.fine_bands) for x in (tracks, shares, power(probes.responses)))
    low_hz = survey.frequencies_hz.narrow(0, 0, survey.fine_bands)
    frames = (low * low_shares).sum(-2)
    harmonics = harmonicity(low * gains.sum(-1, keepdim=True), low_hz, frames)
    correlations = delay_correlations(probes.responses, probes.trust, survey.frequencies_hz)
    microphones = points.microphones
    vowels = (probes.exclusivity.narrow(-1, 0, survey.fine_bands).mean(-1) / (1 - 1 / microphones.clamp(min=2))).clamp(
        1e-3, 1
    )
    focus = correlations.amax(-1).sum(-1) / (correlations.amax(-1) > 0).sum(-1).clamp(min=1)
    focus = torch.where(microphones == 1, 1.0, focus)
    evidence = 0.6 * contrast.clamp(max=13) + 13 * harmonics + 2.3 * vowels.log() + 4 * focus - BIAS
    # Clatter pauses too, and its own ringing can pass for harmonics. Without that colour, it never has a clear pitch.
    evidence = torch.minimum(evidence, 60 * (harmonicity(low, low_hz, frames, stress=3) - CLEAR_PITCH))
    return Sources(masks, probes, correlations, contrast, vowels, focus, evidence)


def _groups(margin: Tensor, strength: Tensor) -> Tensor:
    """Ones at (..., head, member). A source joins the stronger one with the best positive `margin`.

    It never joins one that joins another, since a mask that holds two talkers would then unite them.
    """
    slots = torch.arange(strength.shape[-1], device=strength.device)
    margin = torch.where(strength.unsqueeze(-2) > strength.unsqueeze(-1), margin, -1.0)
    is_head = margin.amax(-1) <= 0
    best, head = torch.where(is_head.unsqueeze(-2), margin, -1.0).max(-1)
    return (torch.where(best > 0, head, slots).unsqueeze(-2) == slots.unsqueeze(-1)).to(strength.dtype)
