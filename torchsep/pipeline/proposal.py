"""The record that passes from finding talkers to extracting them."""

from typing import NamedTuple

from torch import Tensor

from torchsep.functional.reference import microphone_merit
from torchsep.functional.survey import Survey


class Proposal(NamedTuple):
    """All that extraction is told, whoever proposed it. The first `outputs` sources get a track."""

    directions: Tensor  # (..., source, 3); zero past an item's count, and NaN with no array
    heard: Tensor  # (..., source); false for a slot that has no talker
    num_sources: Tensor
    outputs: int
    merit: Tensor | None = None  # (..., channel), from 0 up: as the reference; the paper's system has none
    masks: Tensor | None = None  # (..., source, freq, frame); if left out, they come from the directions
    masks_are_final: bool = False  # else the mixture model refines them
    voices: Tensor | None = None  # (...): how many the search heard, with or without a track
    activity: Tensor | None = None  # (..., output, frame), 0 to 1: when each speaks. Its track is silent otherwise
    confidence: Tensor | None = None  # (..., output): the judge's, where it chose the talkers
    votes: Tensor | None = None  # (..., source), where directions alone chose them; a talker's are above 1

    @classmethod
    def of_masks(cls, survey: Survey, masks: Tensor, directions: Tensor, heard: Tensor) -> "Proposal":
        """A track for each of `masks`, which lie on the survey."""
        merit = microphone_merit(survey.spectrum, masks)
        merit = merit.new_zeros(survey.input_shape[:-2]).index_copy(-1, survey.channels, merit)
        return cls(directions, heard, heard.sum(-1), heard.shape[-1], merit, survey.spread(masks))

    @property
    def reference(self) -> Tensor | None:
        """The reference microphone (...)."""
        return None if self.merit is None else self.merit.argmax(-1)

    def avoiding(self, retimed: Tensor | None) -> "Proposal":
        """A channel that was moved in time is the last choice, so that tracks keep the first channel's timing."""
        if self.merit is None or retimed is None:
            return self
        return self._replace(merit=self.merit * (1 - 0.999 * retimed))
