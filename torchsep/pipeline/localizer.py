"""Directions and the number of talkers."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from torchsep.functional.support.precision import full_precision
from torchsep.geometry import MicArray
from torchsep.geometry.angles import to_angles
from torchsep.pipeline.base import TalkerPipeline, check_array
from torchsep.pipeline.confidence import WithConfidence
from torchsep.pipeline.entry import as_microphones
from torchsep.pipeline.front import prepare
from torchsep.pipeline.presets import localization_blocks, replace_blocks
from torchsep.pipeline.talkers import find_talkers


class _Localization(NamedTuple):
    azimuth_deg: Tensor  # (..., source)
    elevation_deg: Tensor  # (..., source)
    num_sources: Tensor  # (...)


class Localization(_Localization, WithConfidence):
    """Talkers in order of rising azimuth. Slots past an item's count hold zeros."""


class Localizer(TalkerPipeline):
    """Finds the directions of the talkers, as `Separator` does.

    The arguments are those of `Separator`; the blocks are those from `stft` to `post_filter`.
    """

    def __init__(
        self,
        array: MicArray,
        sample_rate: int,
        num_sources: int | None = None,
        preset: str = "quality",
        *,
        check_input: bool = True,
        **blocks: Module | None,
    ) -> None:
        check_array(array, "locating talkers")
        own = localization_blocks(preset, sample_rate, array)
        chosen = replace_blocks(own, blocks, required=("stft", "voting", "separation"))
        super().__init__(array, sample_rate, num_sources, check_input, chosen, confirms=preset != "paper")

    @full_precision
    @torch.no_grad()
    def forward(self, waveform: Any, lengths: Any = None) -> Localization:
        """From (..., channel, time), with `lengths` (...) in samples where the items are padded."""
        spectra = prepare(self, as_microphones(waveform, self.array, self.device), lengths).spectra
        talkers = find_talkers(self, spectra, self.num_sources)
        return Localization(*to_angles(talkers.directions), talkers.num_sources)._with_confidence(talkers.confidence)
