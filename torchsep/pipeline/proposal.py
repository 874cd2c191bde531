"""The record that passes from finding talkers to extracting them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.clustering.subsample import Subsample
from torchsep.functional.separation.reference import Merit, microphone_merit

OWN_ODDS = 10.0  # and as many times those on any channel that is in step


class Proposal(NamedTuple):
    """All that extraction is told, whoever proposed it. The first `outputs` sources get a track."""

    directions: Tensor  # (..., source, 3); zero past an item's count, and NaN with no array
    heard: Tensor  # (..., source); false for a slot that has no talker
    num_sources: Tensor
    outputs: int
    merit: Merit | None = None  # the paper's system has no reference microphone
    masks: Tensor | None = None  # (..., source, freq, frame); if left out, they come from the directions
    masks_are_final: bool = False  # else the mixture model refines them
    voices: Tensor | None = None  # (...): how many the search heard, with or without a track
    activity: Tensor | None = None  # (..., output, frame), 0 to 1: when each speaks. Its track is silent otherwise
    confidence: Tensor | None = None  # (..., output): the judge's, where it chose the talkers
    votes: Tensor | None = None  # (..., source), where directions alone chose them; a talker's are above 1

    @classmethod
    def of_masks(cls, subsample: Subsample, masks: Tensor, directions: Tensor, heard: Tensor) -> "Proposal":
        """A track for each of `masks`, which lie on the subsample."""
        merit, inputs = microphone_merit(subsample.spectrum, masks), subsample.input_shape[-3]
        if inputs > len(subsample.channels):
            merit = Merit(*(x.new_zeros(*heard.shape, inputs).index_copy(-1, subsample.channels, x) for x in merit))
        return cls(directions, heard, heard.sum(-1), heard.shape[-1], merit, subsample.spread(masks))

    def references(self, retimed: Tensor | None) -> Tensor | None:
        """(..., 1 + output): the best microphone for all talkers together, and then each one's own.

        An array's microphones hear alike, so its tracks share one. So that tracks share a clock, a channel that was
        `retimed` (..., channel) is the last choice, unless it holds one talker alone.
        """
        if self.merit is None:
            return None
        common = own = self.merit.clearness
        if retimed is not None:
            odds, moved = self.merit.odds, retimed.unsqueeze(-2)
            is_own = odds > OWN_ODDS * torch.where(moved, 0, odds).amax(-1, keepdim=True).clamp(min=1)
            common, own = (torch.where(last, 1e-3 * own, own) for last in (moved, moved & ~is_own))
        common = common.sum(-2, keepdim=True).argmax(-1)
        is_unplaced = self.directions.narrow(-2, 0, self.outputs).select(-1, 0).isnan()
        return torch.cat([common, torch.where(is_unplaced, own.argmax(-1), common)], -1)
