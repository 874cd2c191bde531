"""Directions and the number of talkers."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.findings import Finding
from torchsep.functional.support.precision import full_precision
from torchsep.geometry import MicArray
from torchsep.geometry.angles import to_angles
from torchsep.pipeline.base import TalkerPipeline, check_array
from torchsep.pipeline.batches import joined
from torchsep.pipeline.entry import Batch, as_waveform, enter, listed_channels
from torchsep.pipeline.meeting import Meeting
from torchsep.pipeline.presets import AnyBlock, localization_blocks, replace_blocks
from torchsep.pipeline.windows import blocks_of, is_clip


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
        batch = enter(waveform, lengths, listed_channels(self.array, waveform), self.check_input)
        if is_clip(waveform.shape[-1], self.sample_rate):
            return self._clips(batch)
        items = list(np.ndindex(*batch.items))
        results, findings = zip(
            *(self._recording(batch.part(slice(k, k + 1)).trimmed()) for k in range(len(items))), strict=True
        )
        fields = zip(zip(*results, strict=True), (0, 0, 0, torch.nan), strict=True)
        found = [finding._replace(item=item) for item, own in zip(items, findings, strict=True) for finding in own]
        return Localization._make(joined(parts, batch.items, empty) for parts, empty in fields), found

    def _clips(self, batch: Batch) -> tuple[Localization, list[Finding]]:
        pipeline, anchor = self.for_voices(), self.anchor(batch)
        prepared = pipeline.prepare(anchor.delayed(batch))
        talkers = pipeline.find_talkers(prepared.spectra, self.num_sources)
        if (division := pipeline.division(talkers, prepared.spectra, self.num_sources)) is not None:
            talkers = division.people
        result = Localization(*to_angles(talkers.directions), talkers.num_sources, talkers.confidence_or_nan())
        if not self.check_input:
            return result, []
        return result, [*anchor.on_time(prepared.findings, self.sample_rate), *talkers.findings()]

    def _recording(self, batch: Batch) -> tuple[Localization, list[Finding]]:
        (waveform,) = batch.waveform
        if is_clip(waveform.shape[-1], self.sample_rate):
            return self._clips(batch)
        meeting = Meeting(self, blocks_of(waveform))
        _, directions, confidence, _ = meeting.find_people(self.num_sources)
        count = len(confidence)
        spare = max(0, (self.num_sources or 1) - count)
        angles = to_angles(pad(directions, (0, 0, 0, spare)).to(waveform))
        fields = *angles, waveform.new_tensor(count).long(), pad(confidence, (0, spare), value=torch.nan).to(waveform)
        findings = meeting.findings() if self.check_input else []
        return Localization._make(field.unsqueeze(0) for field in fields), findings
