"""Directions and the number of talkers."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsep.findings import Finding
from torchsep.functional.support.precision import full_precision
from torchsep.geometry import MicArray
from torchsep.geometry.angles import to_angles
from torchsep.pipeline.base import TalkerPipeline, check_array
from torchsep.pipeline.entry import as_waveform, enter, listed_channels
from torchsep.pipeline.presets import AnyBlock, localization_blocks, replace_blocks


class Localization(NamedTuple):
    """Talkers in order of rising azimuth. The fields are those of `Separation`."""

    azimuth_deg: Tensor  # (..., source)
    elevation_deg: Tensor  # (..., source)
    num_sources: Tensor  # (...)
    confidence: Tensor  # (..., source)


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
        **blocks: AnyBlock,
    ) -> None:
        check_array(array, "locating talkers")
        own = localization_blocks(preset, sample_rate, array)
        chosen = replace_blocks(own, blocks, required=("stft", "voting", "separation"))
        super().__init__(array, sample_rate, num_sources, check_input, chosen, blocks, confirms=preset != "paper")

    @full_precision
    def forward(self, waveform: Any, lengths: Any = None) -> Localization:
        """From (..., channel, time), with `lengths` (...) in samples where the items are padded."""
        result, findings = self.with_findings(waveform, lengths)
        self.warn_of(findings)
        return result

    @full_precision
    @torch.no_grad()
    def with_findings(self, waveform: Any, lengths: Any) -> tuple[Localization, list[Finding]]:
        waveform = as_waveform(waveform, self.device)
        prepared = self.prepare(enter(waveform, lengths, listed_channels(self.array, waveform), self.check_input))
        talkers = self.find_talkers(prepared.spectra, self.num_sources)
        result = Localization(*to_angles(talkers.directions), talkers.num_sources, talkers.confidence_or_nan())
        return result, [*prepared.findings, *talkers.findings()] if self.check_input else []
