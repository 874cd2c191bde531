"""Dereverberation alone."""

from typing import Any

from torch import Tensor
from torch.nn import Module

from torchsep.functional.support.precision import full_precision
from torchsep.pipeline.base import Pipeline
from torchsep.pipeline.entry import as_waveform, is_time_first
from torchsep.pipeline.front import prepare, restore
from torchsep.pipeline.presets import dereverberation_blocks, replace_blocks


class Dereverberator(Pipeline):
    """Removes late reverberation from every channel. It needs no array, and takes mono too.

    The arguments are those of `Separator`; the blocks are `stft` and `mclp`.
    """

    def __init__(
        self, sample_rate: int, preset: str = "quality", *, check_input: bool = True, **blocks: Module | None
    ) -> None:
        chosen = replace_blocks(dereverberation_blocks(preset, sample_rate), blocks, required=("stft", "mclp"))
        super().__init__(None, sample_rate, check_input, chosen)

    @full_precision
    def forward(self, waveform: Any, lengths: Any = None, *, weights: Tensor | None = None) -> Tensor:
        """(..., channel, time) to the same shape. `lengths` and `weights` are those of `Separator.forward`."""
        prepared = prepare(self, as_waveform(waveform, self.device), lengths, weights)
        dry = restore(self, prepared, prepared.spectra.dry)
        return dry.mT if is_time_first(waveform.shape) else dry.view(waveform.shape)
