"""What recorders do to a waveform."""

import torch
from torch.nn.functional import pad

from tests.helpers import RATE

MOMENT = round(2.7 * RATE)


def changed(waveform, kind, moment=MOMENT):
    result = waveform.clone()
    if kind == "turns":
        result[:, moment:] = waveform[:, moment:].roll(2, 0)
    elif kind == "skips":
        result[3:, moment:] = waveform[3:, moment:].roll(-1024, -1)
    else:
        result[2, moment:] = (kind == "hisses") * waveform.std() * torch.randn_like(waveform[2, moment:])
    return result


def recorded(waveform, delay_s, ppm=0):
    """As a device holds it that lags `delay_s` + `ppm` t. Fourier resampling is independent of the code under test."""
    samples, margin = waveform.shape[-1], 10**6 - waveform.shape[-1]
    stretched = torch.fft.irfft(torch.fft.rfft(pad(waveform, (0, margin))), 10**6 + ppm)
    return pad(stretched, (round(delay_s * RATE), 0))[:, :samples]


def two_devices(waveform, delay_s, ppm):
    return torch.cat([waveform[:3], recorded(waveform[3:], delay_s, ppm)])
