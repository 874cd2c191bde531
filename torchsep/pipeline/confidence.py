"""Results carry the judge's confidence beside their fields, since programs unpack those."""

from typing import Self

import torch
from torch import Tensor


class WithConfidence:
    """For a named tuple. `confidence` is (..., source): the chance that each is a talker whom no other one repeats.

    It is NaN for an empty slot, and where the judge did not choose the talker. A rebuilt tuple has None.
    """

    confidence: Tensor | None = None
    azimuth_deg: Tensor

    def _with_confidence(self, confidence: Tensor | None) -> Self:
        self.confidence = torch.full_like(self.azimuth_deg, torch.nan) if confidence is None else confidence
        return self
