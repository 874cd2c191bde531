"""The stage that finds the sources: propose too many candidates, separate them roughly, judge them, and merge them.

It works on a subsample of the dry spectrogram. Candidates lie in slots, in no order; one that is empty, or was merged
into another, has no mask and no confidence, so items with different numbers of talkers can share a batch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.clustering.rough_tracks import RoughTracks, rough_tracks
from torchsep.functional.clustering.simplex import simplex_shares
from torchsep.functional.clustering.spatial_mixture import direct_path_masks, initial_masks, subsample_mixture
from torchsep.functional.clustering.subsample import Subsample, WhitenedPoints, take_subsample
from torchsep.functional.localization.delays import direct_paths
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.linalg import products, take_rows
from torchsep.limits import MAX_COUNTED_SOURCES
from torchsep.networks.features import bands_of, features
from torchsep.networks.judge import Judge, Verdict
from torchsep.nn.directions import OnsetDirections
from torchsep.pipeline.counting import FINAL, NEAR_MISS, TALKER, Grouping, Merging, counted, strength, surely_one_voice
from torchsep.pipeline.directions import BAD_GEOMETRY_FIT, PaperChain, plane_waves

SPARE_SLOTS = 2  # beside the talkers who are expected
FREE_SLOTS = 3  # that each kind of candidate leaves to the other, since either may be misled
# Of the mixture model: before the first verdict, after each new start, and after the last verdict.
FIRST_STEPS, RESTART_STEPS, LAST_STEPS = 2, (2, 3), 1
DIRECT_SHARE = 0.9  # of each mask goes by the direct paths; the rest keeps what delays cannot tell apart
LEAST_PRIOR = 0.025  # beside a candidate's confidence, so that a noise keeps the points that come from its place


class Candidates(NamedTuple):
    masks: Tensor  # (..., source, band, frame), on the subsample
    confidence: Tensor  # (..., source): the chance that it is a talker whom no other slot holds
    energy: Tensor  # (..., source)
    responses: Tensor  # (..., source, band, channel), as in `RoughTracks`
    trust: Tensor  # (..., source, band)

    @property
    def present(self) -> Tensor:
        return _is_occupied(self.masks)

    @property
    def is_talker(self) -> Tensor:
        return self.confidence > TALKER

    @property
    def near_miss(self) -> Tensor:
        return ((self.confidence > NEAR_MISS) & ~self.is_talker).any(-1)

    @property
    def strength(self) -> Tensor:
        return strength(self.energy, self.confidence)


class Found(NamedTuple):
    subsample: Subsample
    candidates: Candidates
    directions: Tensor  # (..., source, 3); NaN with no array
    geometry_fit: Tensor  # (..., source): low where no plane wave explains the source

    @property
    def misfit(self) -> Tensor:
        """(...): above 0 where the talkers do not bear out the array's geometry. A stream may add these up."""
        weights = self.candidates.is_talker * self.candidates.masks.detach().mean((-2, -1))
        return ((BAD_GEOMETRY_FIT - self.geometry_fit) * weights).sum(-1)


@dataclass(frozen=True)
class Search:
    sample_rate: int
    judge: Judge
    chain: PaperChain | None  # these two need an array
    onset_directions: OnsetDirections | None
    may_read: bool  # from the device, to drop the slots that no item needs
    merging: Merging = FINAL

    def __call__(
        self, dry: Tensor, expected: int | None, azimuth_deg: Tensor | None = None, counts: Tensor | None = None
    ) -> Found:
        """Each `expected` talker has a slot; `counts` (...) may expect fewer. `azimuth_deg` are always tried."""
        subsample = take_subsample(dry, self.sample_rate)
        points, bands = subsample.points, bands_of(subsample.layout, like=dry)
        slots = max(MAX_COUNTED_SOURCES, (expected or 0) + SPARE_SLOTS)
        steered = None if self.chain is None else steered_masks(self.chain, dry, subsample, slots, azimuth_deg)
        candidates = judge_candidates(
            lambda rough: self.judge(features(rough, points, bands)),
            points,
            bands.delays,
            propose_candidates(points, steered, slots),
            asked=counts if counts is not None else expected if azimuth_deg is None else None,
            least_slots=(expected or 1) if self.may_read else slots,
            merging=self.merging,
        )
        return Found(subsample, candidates, *describe(self.onset_directions, subsample, candidates.masks))


def describe(onset_directions: OnsetDirections | None, subsample: Subsample, masks: Tensor) -> tuple[Tensor, Tensor]:
    """The direction of what each mask holds, and how well the array's geometry explains it."""
    if onset_directions is None:
        return masks.new_full((*masks.shape[:-2], 3), torch.nan), masks.new_ones(masks.shape[:-2])
    return onset_directions(subsample, masks)


def steered_masks(
    chain: PaperChain, dry: Tensor, subsample: Subsample, slots: int, azimuth_deg: Tensor | None
) -> Tensor:
    """Candidates by direction: the paper's post-filter on a beam toward each direction that gets votes."""
    channels = len(subsample.channels)
    slots = min(slots - FREE_SLOTS, channels + SPARE_SLOTS if chain.music is None else channels - 1)
    if azimuth_deg is not None:
        azimuth_deg = azimuth_deg.narrow(-1, 0, min(azimuth_deg.shape[-1], channels - 1))
        slots = max(slots, azimuth_deg.shape[-1])
    directions, evidence, _ = chain.voting(dry, slots, azimuth_deg)
    heard = evidence > 1
    if azimuth_deg is not None:
        heard.narrow(-1, 0, azimuth_deg.shape[-1]).fill_(True)
    elif chain.music is not None:
        directions, heard = chain.music(dry, slots, heard.sum(-1)), heard.sort(descending=True)[0]
    positions = chain.positions.index_select(-2, subsample.channels)
    steering = plane_waves(positions, subsample.gains, directions, heard, subsample.frequencies_hz)
    return initial_masks(*chain.separate(subsample.spectrum, steering))


def propose_candidates(points: WhitenedPoints, steered: Tensor | None, slots: int) -> Tensor:
    """Masks (..., source, band, frame). Those from moments that sound alike take the slots that `steered` leaves."""
    shares = simplex_shares(points, slots if steered is None else slots - FREE_SLOTS).unsqueeze(-2)
    # To one microphone alone all moments sound alike, and a very short clip has none to compare.
    is_one = (points.rank.amax(-3, keepdim=True) == 1) | (shares.amax((-3, -1), keepdim=True) == 0)
    is_first = torch.arange(shares.shape[-3], device=shares.device).view(-1, 1, 1) == 0
    shares = torch.where(is_one, is_first, shares)
    masks = shares.expand(*shares.shape[:-2], points.power.shape[-3], -1)
    if steered is None:
        return masks
    # A lone direction has no rival, and would swallow a talker who sits behind another. So it starts with less.
    directions = steered.amax((-2, -1), keepdim=True).sign().sum(-3, keepdim=True)
    say = (directions / (directions + 2)).clamp(max=1 / 2)
    masks = torch.cat([steered * say, masks * (1 - say)], -3)
    return _occupied_first(min(masks.shape[-3], slots), masks)[0]


def judge_candidates(
    judge: Callable[[RoughTracks], Verdict],
    points: WhitenedPoints,
    delays: Tensor,
    masks: Tensor,
    asked: Tensor | int | None = None,
    least_slots: int = 1,
    merging: Merging = FINAL,
) -> Candidates:
    """The judge is heard twice, and in between the mixture model starts anew.

    The caller `asked` for so many talkers (...). Empty slots are dropped, down to `least_slots`.
    """
    (masks,) = _without_empty(least_slots, masks)
    masks = subsample_mixture(points, masks, FIRST_STEPS)
    rough = rough_tracks(points, masks)
    earlier = judge(rough)
    first = _merged(masks, rough, surely_one_voice(earlier, merging), least_slots)

    masks, responses, trust, prior = first.masks, first.responses, first.trust, first.confidence + LEAST_PRIOR
    for steps in RESTART_STEPS:  # the candidates' direct paths put all bands in one order
        dealt = direct_path_masks(points, masks, swap_bands(direct_paths(responses, trust, delays)), prior)
        masks = subsample_mixture(points, torch.lerp(masks, dealt, DIRECT_SHARE), steps)
        rough = rough_tracks(points, masks)
        responses, trust = rough.responses, rough.trust

    last = _merged(masks, rough, counted(earlier, judge(rough), asked, merging), least_slots)
    return last._replace(masks=subsample_mixture(points, last.masks, LAST_STEPS))


def _merged(masks: Tensor, rough: RoughTracks, grouping: Grouping, least_slots: int) -> Candidates:
    members, confidence = grouping
    energy = products(members, rough.spectra.sum(-3)).squeeze(-1)
    merged = summed_masks(members, masks), confidence, energy, rough.responses, rough.trust
    return Candidates(*_without_empty(least_slots, *merged))


def summed_masks(members: Tensor, masks: Tensor) -> Tensor:
    """A mask for each row of `members` (..., row, source), which has ones for the `masks` that it unites."""
    return swap_bands(products(members.unsqueeze(-3), swap_bands(masks)))


def _is_occupied(masks: Tensor) -> Tensor:
    return masks.detach().amax((-2, -1)) > 0


def _without_empty(least: int, masks: Tensor, *others: Tensor) -> Sequence[Tensor]:
    """Without the slots that no item needs. That takes a read from the device, unless all are to be kept anyway."""
    slots = masks.shape[-3]
    count = slots if least >= slots else max(least, int(_is_occupied(masks).sum(-1).max()))
    return (masks, *others) if count == slots else _occupied_first(count, masks, *others)


def _occupied_first(count: int, masks: Tensor, *others: Tensor) -> list[Tensor]:
    """So many slots of `masks`, the occupied ones first, and the same of `others` (..., slot, anything)."""
    order = _is_occupied(masks).argsort(dim=-1, descending=True, stable=True).narrow(-1, 0, count)
    return [take_rows(values, order) for values in (masks, *others)]
