"""The short-time Fourier transform as a Parseval frame: one window serves both ways."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.band_blocks import block_bytes, join
from torchsep.functional.support.tables import table


@table
def _window(length: int, hop: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    hann = torch.hann_window(length, dtype=dtype, device=device).view(-1, hop)
    return (hann / hann.square().sum(0).sqrt()).flatten() / length**0.5


def stft(waveform: Tensor, window_length: int, hop_length: int) -> Tensor:
    """(..., time) to (..., freq, frame), with every frame that touches a sample.

    `window_length` is a multiple of `hop_length`, at least twice it.

    >>> waveform = torch.randn(2, 1001)
    >>> torch.allclose(istft(stft(waveform, 256, 64), 256, 64, 1001), waveform, atol=1e-5)
    True
    """
    window = _window(window_length, hop_length, like=waveform)
    frames = pad_to_frames(waveform, window_length, hop_length).unfold(-1, window_length, hop_length)
    # Every later stage works band by band, so bands come first in memory.
    spectra = ([torch.fft.rfft(part * window).movedim(-1, 0)] for part in _split_frames(frames))
    return join(spectra, -1, frames.shape[-2])[0].movedim(0, -2)


def hop_samples(hop_s: float, sample_rate: int) -> int:
    """Within half a percent, a multiple of 16 is preferred: at 44.1 kHz, the FFT is three times as quick with it.

    >>> hop_samples(0.016, 44100), hop_samples(0.016, 16000), hop_samples(0.01, 22000)
    (704, 256, 220)
    """
    exact = hop_s * sample_rate
    return quick if abs((quick := 16 * round(exact / 16)) - exact) < exact / 200 else max(1, round(exact))


def frame_count(samples: int, window_length: int, hop_length: int) -> int:
    return (samples + window_length - 1) // hop_length


def pad_to_frames(waveform: Tensor, window_length: int, hop_length: int) -> Tensor:
    lead = window_length - hop_length
    return pad(waveform, (lead, lead + -waveform.shape[-1] % hop_length))


def istft(spectrum: Tensor, window_length: int, hop_length: int, length: int) -> Tensor:
    """(..., freq, frame) back to (..., length), aligned with the input of `stft`."""
    window = _window(window_length, hop_length, like=spectrum).view(-1, hop_length)
    total = window.new_zeros(*spectrum.shape[:-2], spectrum.shape[-1] + len(window) - 1, hop_length)
    start = 0
    for part in _split_frames(spectrum.mT):
        pieces = torch.fft.irfft(part.contiguous(), window_length, norm="forward").unflatten(-1, window.shape)
        for shift, weights in enumerate(window.unbind()):
            total.narrow(-2, start + shift, part.shape[-2]).add_(pieces.select(-2, shift) * weights)
        start += part.shape[-2]
    return total.flatten(-2).narrow(-1, window_length - hop_length, length)


def _split_frames(frames: Tensor) -> tuple[Tensor, ...]:
    bytes_per_frame = 10 * frames.select(-2, 0).numel() * frames.element_size()
    return frames.split(
        frames.shape[-2] if frames.requires_grad else max(16, block_bytes(frames.device) // bytes_per_frame), -2
    )
