"""The short-time Fourier transform as a Parseval frame: one window serves both ways."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.band_blocks import swap_bands


def _window(length: int, hop: int, like: Tensor) -> Tensor:
    hann = torch.hann_window(length, dtype=like.dtype, device=like.device).view(-1, hop)
    return (hann / hann.square().sum(0).sqrt()).flatten() / length**0.5


def analyse(waveform: Tensor, window_length: int, hop_length: int) -> Tensor:
    """The spectrum of each whole window in `waveform`, with no padding."""
    frames = waveform.unfold(-1, window_length, hop_length) * _window(window_length, hop_length, waveform)
    spectrum = torch.fft.rfft(frames).mT
    # Every later stage works band by band, so bands come first in memory.
    return swap_bands(swap_bands(spectrum).contiguous()) if spectrum.ndim > 2 else spectrum


def overlap_add(spectrum: Tensor, window_length: int, hop_length: int) -> Tensor:
    """The adjoint of `analyse`. The first and last window less one hop are incomplete."""
    frames = torch.fft.irfft(spectrum.mT.contiguous(), window_length, norm="forward")
    pieces = frames.unflatten(-1, (-1, hop_length))
    window = _window(window_length, hop_length, frames).view(-1, hop_length)
    count, overlap = pieces.shape[-3:-1]
    total = pieces.new_zeros(*pieces.shape[:-3], count + overlap - 1, hop_length)
    for shift in range(overlap):
        total.narrow(-2, shift, count).addcmul_(pieces.select(-2, shift), window.select(0, shift))
    return total.flatten(-2)


def stft(waveform: Tensor, window_length: int, hop_length: int) -> Tensor:
    """(..., time) to (..., freq, frame), with every frame that touches a sample.

    `window_length` is a multiple of `hop_length`, at least twice it.

    >>> waveform = torch.randn(2, 1001)
    >>> torch.allclose(istft(stft(waveform, 256, 64), 256, 64, 1001), waveform, atol=1e-5)
    True
    """
    lead = window_length - hop_length
    return analyse(pad(waveform, (lead, lead + -waveform.shape[-1] % hop_length)), window_length, hop_length)


def istft(spectrum: Tensor, window_length: int, hop_length: int, length: int) -> Tensor:
    """(..., freq, frame) back to (..., length), aligned with the input of `stft`."""
    return overlap_add(spectrum, window_length, hop_length).narrow(-1, window_length - hop_length, length)
