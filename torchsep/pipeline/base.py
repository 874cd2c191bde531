"""The stages that every pipeline begins with."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsep import nn
from torchsep.pipeline.entry import normalise, usable_channels
from torchsep.pipeline.presets import Blocks


class Front(NamedTuple):
    spectrum: Tensor
    dry: Tensor
    gain: Tensor


class Pipeline(torch.nn.Module):
    stft: nn.STFT
    mclp: nn.MCLP | None

    def __init__(self, sample_rate: int, check_input: bool, blocks: Blocks) -> None:
        super().__init__()
        self.sample_rate, self.check_input = sample_rate, check_input
        self._channel_names: tuple[int, ...] | None = None  # what warnings call the microphones
        for name, block in blocks.items():
            setattr(self, name, block)

    def _usable_channels(self, spectrum: Tensor) -> Tensor:
        return usable_channels(spectrum, self.sample_rate, self._channel_names)

    def _front(self, waveform: Tensor, lengths: Any, weights: Tensor | None = None) -> Front:
        waveform, gain = normalise(waveform, lengths, self.check_input)
        spectrum = self.stft(waveform)
        if self.check_input:
            usable = self._usable_channels(spectrum)
            if not usable.all():
                spectrum = spectrum * usable[..., None, None]
        if self.mclp is None:
            return Front(spectrum, spectrum, gain)
        return Front(spectrum, self.mclp(spectrum) if weights is None else self.mclp(spectrum, weights), gain)
