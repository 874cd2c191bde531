"""The bands on which the costly stages are spent. Those above 8 kHz hold little of a voice."""

from typing import NamedTuple

from torch import Tensor

from torchsep import nn

VOICE_BELOW_HZ = 8000


def band_at(hz: float, sample_rate: int) -> int:
    """Its index in the presets' STFT."""
    return round(hz * nn.STFT(sample_rate).window_length / sample_rate)


def voice_bands(sample_rate: int) -> int:
    """How many of the presets' bands lie up to 8 kHz. The number is odd, so that every second one spans them too."""
    return min(band_at(VOICE_BELOW_HZ, sample_rate), band_at(sample_rate / 2, sample_rate)) // 2 * 2 + 1


class Bands(NamedTuple):
    """Evenly spaced ones from 0 Hz up, which are thus a whole spectrum at their own sample rate."""

    sample_rate: int
    end: int | None = None
    step: int = 1

    def of(self, spectrum: Tensor) -> Tensor:
        """For (..., freq, frame). Bands stay outermost in memory."""
        return spectrum.movedim(-2, 0)[: self.end : self.step].contiguous().movedim(0, -2)


def listened_bands(sample_rate: int) -> Bands:
    """Every second one up to 8 kHz. The search takes no others, and they are enough to know a voice by."""
    end = voice_bands(sample_rate)
    return Bands(round(sample_rate * (end - 1) / band_at(sample_rate / 2, sample_rate)), end, 2)
