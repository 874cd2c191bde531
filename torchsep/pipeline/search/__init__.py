"""Finds every source in a survey of the recording: proposes too many, has them confirmed, and describes the rest."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.alike_moments import alike_moments
from torchsep.functional.spatial_mixture import initial_masks
from torchsep.functional.support.levels import band_energy, channel_gains
from torchsep.functional.survey import Survey, take_survey
from torchsep.functional.white_points import WhitePoints, white_points
from torchsep.limits import MAX_COUNTED_SOURCES
from torchsep.nn.directions import DirectionVoting
from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.confirmation import BLIND_ROUNDS, STEERED_ROUNDS, confirm
from torchsep.pipeline.directions import BAD_GEOMETRY_FIT, plane_waves, separate_by_direction
from torchsep.pipeline.front import Spectra
from torchsep.pipeline.shortcuts import Shortcuts
from torchsep.pipeline.sources import DOUBTFUL, Examiner, Sources

SPARE_SLOTS = 2  # beside the talkers who are expected
VOTED = 1.0  # the evidence that a source gains from having a direction with votes
PAUSING_DB = 9.5  # the `contrast_db` from which a source pauses as a talker does
STEERED_LEAD = 0.35  # in talkers; directions split a compact array's low bands better, so they win a tie


class Search(NamedTuple):
    """Slots, in no order. Only some hold a source, and only some of those a voice."""

    survey: Survey
    points: WhitePoints
    sources: Sources
    is_blind: Tensor  # (...): they were found without the help of directions
    directions: Tensor  # (..., source, 3); NaN with no array
    geometry_fit: Tensor  # (..., source): low where no plane wave explains the source


def search(
    pipeline: TalkerPipeline,
    spectra: Spectra,
    expected: int | None,
    azimuth_deg: Tensor | None = None,
    counts: Tensor | None = None,
) -> Search:
    """There is a slot for each `expected` talker, and `counts` (...) lowers that number for each item.

    Directions near `azimuth_deg` are always tried, and other talkers are then expected too.
    """
    dry, own_mclp, rate = spectra.searchable, pipeline.survey_mclp, pipeline.sample_rate
    if own_mclp is None:
        survey = take_survey(dry, rate)
    else:
        survey = take_survey(spectra.reverberant, rate, lambda bands: own_mclp(spectra.without_gaps(bands)))
    points = white_points(survey.spectrum)
    examine, shortcuts = Examiner(survey, points), Shortcuts(pipeline.check_input)
    slots = max(MAX_COUNTED_SOURCES, (expected or 0) + SPARE_SLOTS)

    def find_blindly() -> Sources:
        return confirm(examine, _blind_masks(points, slots), BLIND_ROUNDS, shortcuts)

    if pipeline.array is None:
        sources, is_blind = find_blindly(), dry.new_ones(dry.shape[:-3], dtype=torch.bool)
    else:
        steered = confirm(examine, _steered_masks(pipeline, dry, survey, slots, azimuth_deg), STEERED_ROUNDS, shortcuts)
        wanted = expected if expected and azimuth_deg is None else slots
        keeps_doubtful = azimuth_deg is not None or ((expected or 0) if counts is None else counts) > 1
        sources, is_blind = _better(
            steered, find_blindly, wanted if counts is None else counts, keeps_doubtful, shortcuts
        )
    sources = sources.padded(expected or 1)
    # In a clip too short to find anything in, all is one source.
    is_first = torch.arange(sources.evidence.shape[-1], device=dry.device).view(-1, 1, 1) == 0
    is_empty = ~sources.present.any(-1)[..., None, None, None]
    sources = sources._replace(masks=sources.masks + points.sounding * (is_first & is_empty))
    return Search(survey, points, sources, is_blind, *describe(pipeline, survey, points, sources.masks))


def describe(pipeline: TalkerPipeline, survey: Survey, points: WhitePoints, masks: Tensor) -> tuple[Tensor, Tensor]:
    """The direction of what each mask holds, and how well the array's geometry explains it."""
    if pipeline.bearings is None:
        return masks.new_full((*masks.shape[:-2], 3), torch.nan), masks.new_ones(masks.shape[:-2])
    return pipeline.bearings(survey, points, masks)


def _blind_masks(points: WhitePoints, slots: int) -> Tensor:
    is_first = torch.arange(slots, device=points.power.device).view(-1, 1, 1) == 0
    # To one microphone alone, all moments sound alike.
    is_mono = points.microphones[..., None, None] == 1
    shares = torch.where(is_mono, is_first.to(points.power.dtype), alike_moments(points, slots).unsqueeze(-2))
    return shares.expand(*shares.shape[:-2], points.power.shape[-3], -1)


def _steered_masks(
    pipeline: TalkerPipeline, dry: Tensor, survey: Survey, slots: int, azimuth_deg: Tensor | None
) -> Tensor:
    """The paper's separation toward each direction that gets votes."""
    if azimuth_deg is not None:
        azimuth_deg = azimuth_deg.narrow(-1, 0, min(azimuth_deg.shape[-1], len(survey.channels) - 1))
    if type(pipeline.voting) is DirectionVoting and pipeline.music is None:
        slots = min(slots, len(survey.channels) + SPARE_SLOTS)
        directions, evidence, geometry_fit = pipeline.voting.candidates(dry, slots, azimuth_deg, roughly=True)
    else:
        # The caller's own blocks were promised fewer sources than microphones.
        slots = min(slots, len(survey.channels) - 1)
        directions, evidence, geometry_fit = pipeline.voting(dry, slots, azimuth_deg)
    heard = (evidence > 1) & (geometry_fit > BAD_GEOMETRY_FIT).unsqueeze(-1)
    order = torch.arange(slots, device=dry.device)
    if azimuth_deg is not None:
        heard = heard | (order < azimuth_deg.shape[-1])
    elif pipeline.music is not None:
        directions, heard = pipeline.music(dry, slots, heard.sum(-1)), order < heard.sum(-1, keepdim=True)
    positions = pipeline.voting.positions.to(survey.frequencies_hz).index_select(-2, survey.channels)
    gains = channel_gains(band_energy(survey.spectrum))
    directions, heard = (Shortcuts(pipeline.check_input).occupied(x, heard) for x in (directions, heard))
    steering = plane_waves(positions, gains, directions, heard, survey.frequencies_hz)
    return initial_masks(*separate_by_direction(pipeline, survey.spectrum, steering))


def _better(
    steered: Sources,
    find_blindly: Callable[[], Sources],
    wanted: Tensor | int,
    keeps_doubtful: Tensor | bool,
    shortcuts: Shortcuts,
) -> tuple[Sources, Tensor]:
    """For each item, the proposer's sources among which more are likely to be voices, of the `wanted` (...) best.

    The second result says where those are the blind ones. With `keeps_doubtful`, a doubtful voice may get a track.
    """
    steered = steered._replace(evidence=steered.evidence + _voted(steered))
    score = _likely_voices(steered, wanted) + STEERED_LEAD
    # A lone talker has nobody to be split from, and a second direction may only have stolen part of the voice.
    is_lone = (steered.is_voice.sum(-1) == 1) & ~(((steered.evidence > DOUBTFUL).sum(-1) > 1) & keeps_doubtful)
    if shortcuts.surely((score > wanted) & ~is_lone):
        return steered, torch.zeros_like(is_lone)
    blind = find_blindly()
    is_clearer = steered.evidence.amax(-1) > blind.evidence.amax(-1)
    wins = torch.where(is_lone & (blind.is_voice.sum(-1) == 1), is_clearer, score > _likely_voices(blind, wanted))
    return steered.where(wins, blind), ~wins


def _likely_voices(sources: Sources, most: Tensor | int) -> Tensor:
    chances = sources.evidence.sort(descending=True)[0].sigmoid()
    ranks = torch.arange(chances.shape[-1], device=chances.device)
    return (chances * (ranks < (most.unsqueeze(-1) if isinstance(most, Tensor) else most))).sum(-1)


def _voted(sources: Sources) -> Tensor:
    """Babble and machines get votes too, so these count only for what pauses."""
    return VOTED * ((sources.contrast_db - PAUSING_DB) / 2).clamp(0, 1)
