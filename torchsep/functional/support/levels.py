"""Levels of a spectrum (..., channel, freq, frame), and which of its frames and channels are there."""

from torch import Tensor

from torchsep.functional.support.band_blocks import map_bands, swap_bands
from torchsep.functional.support.linalg import nonzero, row_norms, summed_power

SILENCE = 1e-14  # of the loudest frame's power: below the rounding of float32
QUIET_SHARE = 0.15
ENOUGH_BANDS = 32


def point_power(spectrum: Tensor) -> Tensor:
    """Power summed over channels: (..., 1, freq, frame)."""
    size = 2 * spectrum.shape[-3] * spectrum.shape[-1]
    return swap_bands(map_bands(lambda bands: [summed_power(bands)], [swap_bands(spectrum)], values_per_band=size)[0])


def some_bands(spectrum: Tensor) -> Tensor:
    """Enough of them, evenly spaced, to show which frames and channels hold anything."""
    return spectrum[..., :: max(1, spectrum.shape[-2] // ENOUGH_BANDS), :]


def sounding_frames(power: Tensor) -> Tensor:
    """One for each frame of `power` that is not padding or digital silence: (..., 1, 1, frame)."""
    frames = power.detach().sum((-3, -2), keepdim=True)
    return frames.gt_(SILENCE * frames.amax(-1, keepdim=True))


def band_level(power: Tensor, sounding: Tensor) -> Tensor:
    """Mean of `power` over sounding frames, never zero: (..., freq, 1)."""
    mean = power.sum(-1, keepdim=True) / sounding.sum(-1, keepdim=True).clamp(min=1)
    return nonzero(mean + 1e-10 * mean.mean(-2, keepdim=True))


def quiet_level(power: Tensor, sounding: Tensor) -> Tensor:
    """What `power` (..., frame) stays below in its quietest sounding frames: (..., 1)."""
    most = min(power.shape[-1], int(QUIET_SHARE * power.shape[-1]) + 2)
    ordered = (power - sounding.log()).topk(most, largest=False)[0]  # silent frames come last
    rank = (QUIET_SHARE * sounding.sum(-1, keepdim=True)).long()
    return ordered.gather(-1, rank.expand(*ordered.shape[:-1], 1)).nan_to_num(posinf=0)


def band_energy(spectrum: Tensor) -> Tensor:
    """Power summed over frames: (..., channel, freq)."""
    return row_norms(spectrum).squeeze(-1).square()


def live_channels(spectrum: Tensor) -> Tensor:
    """(..., channel): true for those that are in use."""
    return row_norms(some_bands(spectrum.detach())).amax((-2, -1)) > 0


def microphones(spectrum: Tensor) -> Tensor:
    """How many channels of each item are in use."""
    return live_channels(spectrum).sum(-1)


def channel_gains(energy: Tensor) -> Tensor:
    """Each microphone's gain from `band_energy`: (..., channel), zero where dead, else near one.

    Every band that holds sound has about the same say, so hum on one channel does not pass for gain.
    """
    mean = energy.mean(-2, keepdim=True)
    shares = (energy / nonzero(mean + 1e-3 * mean.mean(-1, keepdim=True))).sum(-1)
    live = shares.sign()
    return nonzero(shares * (live.sum(-1, keepdim=True) / nonzero(shares.sum(-1, keepdim=True)))).sqrt() * live


def inverse_power_weights(power: Tensor, sounding: Tensor, floor: float) -> Tensor:
    """Weights that favour the points where a talker is quiet; `floor` is relative to the band's level."""
    return sounding / (power / band_level(power, sounding) + floor)
