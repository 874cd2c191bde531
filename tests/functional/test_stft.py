import pytest
import torch

from tests.helpers import error_db
from torchsep import nn


@pytest.mark.parametrize("length", [1, 100, 255, 256, 257, 1023, 1024, 1025, 70001])
def test_inverse_gives_back_every_sample(length, device, dtype):
    waveform = torch.randn(2, 3, length, dtype=dtype.to_real(), device=device)
    stft = nn.STFT(16000)
    assert stft(waveform).dtype == dtype
    torch.testing.assert_close(stft.inverse(stft(waveform), length), waveform)


@pytest.mark.parametrize("rate", [8000, 22050, 44100, 48000])
def test_window_and_hop_are_durations(rate):
    stft, waveform = nn.STFT(rate), torch.randn(5000)
    assert stft.window_length / rate == pytest.approx(0.064, rel=5e-3)
    assert stft.window_length == 4 * stft.hop_length
    torch.testing.assert_close(stft.inverse(stft(waveform), 5000), waveform)


def test_is_a_parseval_frame_that_agrees_with_torch():
    waveform = torch.randn(4096, dtype=torch.float64)
    spectrum = nn.STFT(16000)(waveform)
    two_sided = torch.cat([spectrum, spectrum[1:-1]])
    assert two_sided.norm() == pytest.approx(waveform.norm())
    window = torch.hann_window(1024, dtype=torch.float64)
    expected = torch.stft(waveform, 1024, 256, window=window, center=False, return_complex=True)
    assert error_db(spectrum[:, 3:-3] * (1.5 * 1024) ** 0.5, expected) < -200
