"""Talkers are sought in a subsample of the spectrogram, about a tenth of its points, whitened across the channels."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.localization.delays import delay_table
from torchsep.functional.support.band_blocks import across_bands, swap_bands
from torchsep.functional.support.levels import band_energy, channel_gains, quiet_level, sounding_frames
from torchsep.functional.support.linalg import (
    cholesky,
    diagonal,
    factorise,
    invert,
    nonzero,
    packed_outer,
    products,
    summed_power,
    unit_trace,
)
from torchsep.functional.support.precision import full_precision
from torchsep.functional.support.tables import table

AUDIBLE = 10.0  # times the background's power
LOADING, BEAM_LOADING = 1e-6, 1e-3


class WhitenedPoints(NamedTuple):
    """Bands come first: each field is (..., band, rows, columns)."""

    factor: Tensor  # channel by channel: of the background's covariance, which whitening divides out
    whitening: Tensor  # its inverse, with zeros in the rows that are not `live`
    nulled: Tensor  # channel by frame: the whitened points over their covariance, as minimum-power beams take them
    outer: Tensor  # channel * channel by frame: `packed_outer` of each sounding point at unit norm
    power: Tensor  # 1 by frame, of the whitened points
    loudness: Tensor  # likewise, from 0 for the background to 1 for a point that stands well above it
    quiet: Tensor  # 1 by 1: the power of the background
    live: Tensor  # channel by 1: one for each microphone that is neither dead nor a copy of others
    rank: Tensor  # 1 by 1: how many those are
    sounding: Tensor  # (..., 1, 1, frame)


@full_precision
def whitened_points(spectrum: Tensor) -> WhitenedPoints:
    """From (..., channel, band, frame).

    The whitening counts loud and quiet points alike. Most points are quiet, so talkers still stand out afterwards,
    while a steady noise, however loud, does not.
    """
    bands = swap_bands(spectrum)
    heard = summed_power(bands)
    units, sounding = bands * nonzero(heard).rsqrt(), sounding_frames(heard)
    factor = factorise(unit_trace(products(units, units.mH)), LOADING)
    whitening, live = invert(factor), (diagonal(factor) > (3 * LOADING) ** 0.5).to(heard.dtype).unsqueeze(-1)
    white, rank = products(whitening, bands), live.sum(-2, keepdim=True)
    powers = summed_power(white)
    outer, quiet = packed_outer(white * (nonzero(powers).rsqrt() * sounding)), quiet_level(powers, sounding)
    nulling = invert(cholesky(unit_trace(products(white, white.mH)), BEAM_LOADING)[0])
    nulled = products(products(nulling.mH, nulling), white)
    loudness = powers / nonzero(powers + AUDIBLE * quiet)
    return WhitenedPoints(factor, whitening * live, nulled, outer, powers, loudness, quiet, live, rank, sounding)


LOWEST_HZ, HIGHEST_HZ = 125.0, 6500.0
HARMONICS_BELOW_HZ = 1500.0  # down here, the bands lie close enough to show a voice's harmonics
FINE_HZ, COARSE_HZ = 31.25, 93.75
FRAME_STEP = 2
TOP_BANDS = 8
MOST_CHANNELS = 16


class Layout(NamedTuple):
    """The input's bands, which settle those of the subsample."""

    sample_rate: int
    bands: int


class Subsample(NamedTuple):
    spectrum: Tensor  # (..., channel, band, frame)
    points: WhitenedPoints
    gains: Tensor  # (..., channel), from `channel_gains`
    channels: Tensor  # (channel,): which of the input's they are
    layout: Layout
    input_shape: torch.Size

    @property
    def bands(self) -> Tensor:
        """(band,): which of the input's they are."""
        return chosen_bands(self.layout, like=self.spectrum)[0]

    @property
    def frequencies_hz(self) -> Tensor:
        return chosen_bands(self.layout, like=self.spectrum)[1]

    @property
    def delays(self) -> Tensor:
        return delays_of(self.layout, like=self.spectrum)

    def sample(self, values: Tensor) -> Tensor:
        """The same bands and frames of other `values` (..., row, freq, frame)."""
        return _sampled(values, self.bands)

    def spread(self, masks: Tensor) -> Tensor:
        """Interpolate (..., source, band, frame) to all bands and frames of the input."""
        steps = [torch.lerp(masks, pad(masks, (-1, 1)), step / FRAME_STEP) for step in range(1, FRAME_STEP)]
        masks = torch.stack([masks, *steps], -1).flatten(-2).narrow(-1, 0, self.input_shape[-1])
        return swap_bands(across_bands(_interpolation(self.layout, like=masks), swap_bands(masks)))


def take_subsample(spectrum: Tensor, sample_rate: int) -> Subsample:
    """Some of the bands of (..., channel, freq, frame), every second frame, and up to 16 channels."""
    microphones, layout = spectrum.shape[-3], Layout(sample_rate, spectrum.shape[-2])
    sampled = _sampled(spectrum, chosen_bands(layout, like=spectrum)[0])
    channels = torch.arange(min(microphones, MOST_CHANNELS), device=spectrum.device)
    if microphones > MOST_CHANNELS:
        sampled = sampled.index_select(-3, channels := channels * microphones // MOST_CHANNELS)
    gains = channel_gains(band_energy(sampled))
    return Subsample(sampled, whitened_points(sampled), gains, channels, layout, spectrum.shape)


@table
def chosen_bands(layout: Layout, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Their indices and their frequencies."""
    band_hz = layout.sample_rate / 2 / (layout.bands - 1)
    first, middle, last = (
        min(layout.bands - 1, max(1, round(min(hz, 0.47 * layout.sample_rate) / band_hz)))
        for hz in (LOWEST_HZ, HARMONICS_BELOW_HZ, HIGHEST_HZ)
    )
    fine = torch.arange(first, middle + 1, max(1, round(FINE_HZ / band_hz)), device=device)
    step = max(1, round(COARSE_HZ / band_hz))
    chosen = torch.cat([fine, torch.arange(min(middle + step, last + 1), last + 1, step, device=device)])
    return chosen, chosen.to(dtype) * band_hz


@table
def delays_of(layout: Layout, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The `delay_table` of the chosen bands."""
    return delay_table(chosen_bands(layout, like=torch.empty(0, dtype=dtype, device=device))[1])


@table
def _interpolation(layout: Layout, dtype: torch.dtype, device: torch.device) -> Tensor:
    every_hz = torch.linspace(0, layout.sample_rate / 2, layout.bands, dtype=dtype, device=device)
    distance_hz = (every_hz.unsqueeze(-1) - chosen_bands(layout, like=every_hz)[1]).abs()
    nearest_hz = distance_hz.amin(-1, keepdim=True)
    # Beyond the subsample's ends, ever more of its outer bands have a say.
    reach_hz = (2 * nearest_hz + FINE_HZ).clamp(max=nearest_hz + TOP_BANDS * COARSE_HZ)
    weights = (reach_hz - distance_hz).clamp(min=0)
    return weights / weights.sum(-1, keepdim=True)


def _sampled(values: Tensor, bands: Tensor) -> Tensor:
    return swap_bands(values.movedim(-2, 0).index_select(0, bands)[..., ::FRAME_STEP].movedim(0, -3).contiguous())
