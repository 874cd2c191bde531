"""The record that passes from finding talkers to extracting them."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.findings import Finding, Kind, of_items
from torchsep.functional.clustering.subsample import Subsample
from torchsep.functional.separation.reference import Merit, microphone_merit
from torchsep.functional.support.host import fetched
from torchsep.functional.support.levels import live_channels

OWN_ODDS = 10.0  # and as many times those on any channel that is in step


class References(NamedTuple):
    """Reference microphones: those whose sound the tracks keep."""

    common: Tensor  # (..., 1): for all talkers together
    own: Tensor  # (..., output)
    are_asked_for: bool = False  # then a track has their level and timing, and not those of an array's centre


class Proposal(NamedTuple):
    """All that extraction is told, whoever proposed it. The first `outputs` sources get a track."""

    directions: Tensor  # (..., source, 3); zero past an item's count, and NaN with no array
    heard: Tensor  # (..., source); false for a slot that has no talker
    num_sources: Tensor
    outputs: int
    merit: Merit | None = None  # of the microphones, where masks tell it for each talker
    masks: Tensor | None = None  # (..., source, freq, frame); if left out, they come from the directions
    sampled: tuple[Subsample, Tensor] | None = None  # a subsample, and the masks on it
    masks_are_final: bool = False  # else the mixture model refines them
    voices: Tensor | None = None  # (...): how many the search heard, with or without a track
    activity: Tensor | None = None  # (..., output, frame), 0 to 1: when each speaks. Its track is silent otherwise
    turns_are_given: bool = True  # else they may miss a sound, which a channel of one's own then keeps
    confidence: Tensor | None = None  # (..., output): the judge's, where it chose the talkers
    votes: Tensor | None = None  # (..., source), where directions alone chose them; a talker's are above 1
    doubts: Mapping[Finding, Tensor] = MappingProxyType({})  # for which items (...) each holds, still on the device

    @classmethod
    def of_masks(cls, subsample: Subsample, masks: Tensor, directions: Tensor, heard: Tensor) -> "Proposal":
        """A track for each of `masks`, which lie on the subsample."""
        merit, inputs = microphone_merit(subsample.spectrum, masks), subsample.input_shape[-3]
        if inputs > len(subsample.channels):
            merit = Merit(*(x.new_zeros(*heard.shape, inputs).index_copy(-1, subsample.channels, x) for x in merit))
        return cls(
            directions, heard, heard.sum(-1), heard.shape[-1], merit, subsample.spread(masks), (subsample, masks)
        )

    def findings(self) -> list[Finding]:
        """The `doubts` that hold, in one read from the device."""
        pairs = zip(self.doubts, fetched(*self.doubts.values()), strict=True) if self.doubts else ()
        return [found for doubt, holds in pairs for found in of_items(doubt.kind, holds, *doubt.figures)]

    def confidence_or_nan(self) -> Tensor:
        unknown = self.directions.new_full((*self.heard.shape[:-1], self.outputs), torch.nan)
        return unknown if self.confidence is None else self.confidence

    def references(self, dry: Tensor, retimed: Tensor | None, asked: int | None = None) -> References:
        """The microphone that was `asked` for, unless it is left out, and else the best ones.

        An array's microphones hear alike, so its tracks share one. So that tracks share a clock, a channel that was
        `retimed` (..., channel) is the last choice, unless it holds one talker alone.
        """
        merit = microphone_merit(dry) if self.merit is None else self.merit
        common = own = merit.clearness
        if retimed is not None:
            moved = retimed.unsqueeze(-2)
            is_own = merit.odds > OWN_ODDS * torch.where(moved, 0, merit.odds).amax(-1, keepdim=True).clamp(min=1)
            common, own = (torch.where(last, 1e-3 * own, own) for last in (moved, moved & ~is_own))
        common = common.sum(-2, keepdim=True).argmax(-1)
        if asked is not None:
            is_live = live_channels(dry)
            common = torch.where(is_live.narrow(-1, asked, 1) | ~is_live.any(-1, keepdim=True), asked, common)
            return References(common, common.expand(*common.shape[:-1], self.outputs), are_asked_for=True)
        is_unplaced = self.directions.narrow(-2, 0, self.outputs).select(-1, 0).isnan()
        has_own = is_unplaced & self.heard.narrow(-1, 0, self.outputs)
        return References(common, torch.where(has_own, own.argmax(-1), common))


def lost_references(references: References, asked: int) -> list[Finding]:
    """For the items in which the microphone that was `asked` for could not serve."""
    (taken,) = fetched(references.common.squeeze(-1))
    lost = of_items(Kind.REFERENCE_LOST, taken != asked)
    return [found._replace(channels=(asked,), other=int(taken[found.item])) for found in lost]
