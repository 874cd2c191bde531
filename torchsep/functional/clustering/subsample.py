"""The subsample: about a tenth of a spectrogram, which is enough to find talkers in."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.clustering.whitening import WhitenedPoints, whitened_points
from torchsep.functional.support.band_blocks import swap_bands

LOWEST_HZ, HIGHEST_HZ = 125.0, 6500.0
HARMONICS_BELOW_HZ = 1500.0  # down here, the bands lie close enough to show a voice's harmonics
FINE_HZ, COARSE_HZ = 31.25, 93.75
FRAME_STEP = 2
TOP_BANDS = 8
MOST_CHANNELS = 16


class Subsample(NamedTuple):
    spectrum: Tensor  # (..., channel, band, frame)
    points: WhitenedPoints
    channels: Tensor  # (channel,): which of the input's they are
    bands: Tensor  # (band,): likewise
    frequencies_hz: Tensor  # (band,)
    band_hz: float
    input_shape: torch.Size

    def sample(self, values: Tensor) -> Tensor:
        """The same bands and frames of other `values` (..., row, freq, frame)."""
        return _sampled(values, self.bands)

    def spread(self, masks: Tensor) -> Tensor:
        """Interpolate (..., source, band, frame) to all bands and frames of the input."""
        bands, frames = self.input_shape[-2:]
        distance_hz = (torch.arange(bands, device=masks.device).unsqueeze(-1) - self.bands).abs() * self.band_hz
        nearest_hz = distance_hz.amin(-1, keepdim=True)
        # Beyond the subsample's ends, ever more of its outer bands have a say.
        reach_hz = (2 * nearest_hz + FINE_HZ).clamp(max=nearest_hz + TOP_BANDS * COARSE_HZ)
        weights = (reach_hz - distance_hz).clamp(min=0).to(masks.dtype)
        masks = weights / weights.sum(-1, keepdim=True) @ masks
        steps = [torch.lerp(masks, pad(masks, (-1, 1)), step / FRAME_STEP) for step in range(FRAME_STEP)]
        return torch.stack(steps, -1).flatten(-2).narrow(-1, 0, frames)


def take_subsample(spectrum: Tensor, sample_rate: int) -> Subsample:
    """Some of the bands of (..., channel, freq, frame), every second frame, and up to 16 channels."""
    microphones, bands = spectrum.shape[-3:-1]
    band_hz = sample_rate / 2 / (bands - 1)
    first, middle, last = (
        min(bands - 1, max(1, round(min(hz, 0.47 * sample_rate) / band_hz)))
        for hz in (LOWEST_HZ, HARMONICS_BELOW_HZ, HIGHEST_HZ)
    )
    fine = torch.arange(first, middle + 1, max(1, round(FINE_HZ / band_hz)), device=spectrum.device)
    step = max(1, round(COARSE_HZ / band_hz))
    chosen = torch.cat([fine, torch.arange(min(middle + step, last + 1), last + 1, step, device=spectrum.device)])
    kept = min(microphones, MOST_CHANNELS)
    channels = torch.arange(kept, device=spectrum.device) * microphones // kept
    sampled = _sampled(spectrum, chosen)
    sampled = sampled if kept == microphones else sampled.index_select(-3, channels)
    frequencies_hz = chosen.to(spectrum.dtype.to_real()) * band_hz
    return Subsample(sampled, whitened_points(sampled), channels, chosen, frequencies_hz, band_hz, spectrum.shape)


def _sampled(values: Tensor, bands: Tensor) -> Tensor:
    return swap_bands(swap_bands(values).index_select(-3, bands)[..., ::FRAME_STEP].contiguous())
