"""The record that passes from finding talkers to extracting them."""

from typing import NamedTuple

from torch import Tensor


class Proposal(NamedTuple):
    """All that extraction is told, whoever proposed it. The first `outputs` sources get a track."""

    directions: Tensor  # (..., source, 3); zero past an item's count, and NaN with no array
    heard: Tensor  # (..., source); false for a slot that has no talker
    evidence: Tensor  # (..., source); a talker's is above 1
    num_sources: Tensor
    outputs: int
    reference: Tensor | None = None  # (...): the reference microphone, which the paper's system does without
    masks: Tensor | None = None  # (..., source, freq, frame); if left out, they come from the directions
    masks_are_final: bool = False  # else the mixture model refines them
    alone: Tensor | None = None  # (...): true where the search heard one voice at most
