"""The STFT block."""

import torch
from torch import Tensor

from torchsep import functional
from torchsep.errors import InputError
from torchsep.functional.stft import hop_samples
from torchsep.limits import check_sample_rate
from torchsep.nn.block import Block, check_positive


class STFT(Block):
    """(..., time) to (..., freq, frame) with a self-inverting Hann window, a whole number of hops long."""

    window_length: int
    hop_length: int

    def __init__(self, sample_rate: int, *, window_s: float = 0.064, hop_s: float = 0.016) -> None:
        check_sample_rate(sample_rate)
        check_positive(hop_s=hop_s)
        if window_s < 2 * hop_s:
            raise InputError(f"the window ({window_s} s) must be at least twice the hop ({hop_s} s)")
        hop_length = hop_samples(hop_s, sample_rate)
        super().__init__(window_length=hop_length * round(window_s / hop_s), hop_length=hop_length)

    def forward(self, waveform: Tensor) -> Tensor:
        return functional.stft(waveform, self.window_length, self.hop_length)

    def inverse(self, spectrum: Tensor, length: int) -> Tensor:
        """(..., freq, frame) back to (..., length)."""
        return functional.istft(spectrum, self.window_length, self.hop_length, length)


def band_frequencies(spectrum: Tensor, sample_rate: int) -> Tensor:
    """The centre of each band of a one-sided spectrum, in hertz."""
    dtype = spectrum.dtype.to_real()
    return torch.linspace(0, sample_rate / 2, spectrum.shape[-2], dtype=dtype, device=spectrum.device)
