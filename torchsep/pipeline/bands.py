"""The bands on which the costly stages are spent. Those above 8 kHz hold little of a voice."""

from typing import NamedTuple

from torch import Tensor

from torchsep import nn

VOICE_BELOW_HZ = 8000


class Bands(NamedTuple):
    """Evenly spaced ones from 0 Hz up, which are thus a whole spectrum at their own sample rate."""

    sample_rate: int
    end: int | None = None  # None for all
    step: int = 1

    @property
    def has_top(self) -> bool:
        """Whether tracks of these bands are to be continued above them."""
        return self.end is not None and self.step == 1

    def of(self, values: Tensor) -> Tensor:
        """For (..., freq, frame). Bands stay outermost in memory."""
        lowest = values if self.end is None else values.narrow(-2, 0, self.end)
        return lowest if self.step == 1 else lowest.movedim(-2, 0)[:: self.step].contiguous().movedim(0, -2)


def band_at(hz: float, sample_rate: int) -> int:
    """Its index in the presets' STFT."""
    return round(hz * nn.STFT(sample_rate).window_length / sample_rate)


def voice_bands(sample_rate: int, step: int = 1) -> Bands:
    """Those of the presets' STFT up to 8 kHz."""
    last, highest = band_at(VOICE_BELOW_HZ / 2, sample_rate) * 2, band_at(sample_rate / 2, sample_rate)
    if last >= highest:
        return Bands(sample_rate, None, step)
    return Bands(round(sample_rate * last / highest), last + 1, step)
