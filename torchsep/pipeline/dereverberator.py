"""Dereverberation alone."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchsep.findings import Finding
from torchsep.functional.support.precision import full_precision
from torchsep.pipeline.base import Pipeline
from torchsep.pipeline.entry import as_waveform, enter, is_time_first
from torchsep.pipeline.front import restore
from torchsep.pipeline.presets import AnyBlock, dereverberation_blocks, replace_blocks


class Dereverberator(Pipeline):
    """Removes late reverberation from every channel. It needs no array, and takes mono too.

    The arguments are those of `Separator`; the blocks are `stft` and `mclp`.
    """

    def __init__(
        self, sample_rate: int, preset: str = "quality", *, check_input: bool = True, **blocks: AnyBlock
    ) -> None:
        chosen = replace_blocks(dereverberation_blocks(preset, sample_rate), blocks, required=("stft", "mclp"))
        super().__init__(None, sample_rate, check_input, chosen)

    @full_precision
    def forward(self, waveform: Any, lengths: Any = None, *, weights: Tensor | None = None) -> Tensor:
        """(..., channel, time) to the same shape. `lengths` and `weights` are those of `Separator.forward`."""
        dry, findings = self.with_findings(waveform, lengths, weights)
        self.warn_of(findings)
        return dry.mT if is_time_first(waveform.shape) else dry.view(waveform.shape)

    @full_precision
    def with_findings(
        self, waveform: Any, lengths: Any, weights: Tensor | None = None
    ) -> tuple[Tensor, Sequence[Finding]]:
        prepared = self.prepare(enter(as_waveform(waveform, self.device), lengths, None, self.check_input), weights)
        return restore(prepared.spectra.dry, self.stft, prepared), prepared.findings
