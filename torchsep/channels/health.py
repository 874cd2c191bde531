"""Which channels hold a voice of their own: a party of a call, a talker's own microphone, a film's dialogue.

The microphones of an array rise and fall together, and a faulty one is silent or steady. A channel that rises while
the others do not is neither, so what is right for an array would only spoil it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.findings import Finding, Kind, of_channels, of_items
from torchsep.functional.localization.steering import diffuse_coherence
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.covariance import covariance
from torchsep.functional.support.host import sent
from torchsep.functional.support.linalg import diagonal, nonzero, power, products, run_sums
from torchsep.nn.stft import band_frequencies

BAND_HZ = (150, 1500)
CELL_BANDS, CELL_FRAMES = 8, 4  # powers are summed over so many, which evens out the chance peaks of noise and echoes
SILENT = 1e-6  # of the loudest cell: all that rounding, or the removal of an offset, leaves in a silent channel
RISE = 2.5  # in power
FAR_LOUDER = 6.0  # than an array's microphones differ in power
OWN_SHARE = 0.35  # the `own_share` of such a channel; microphones spread over a room stay under about 0.25


def voice_bands(spectrum: Tensor, sample_rate: int) -> slice:
    """The bands of (..., freq, frame) that hold most of any voice."""
    first, last = (round(2 * hz / sample_rate * (spectrum.shape[-2] - 1)) for hz in BAND_HZ)
    return slice(first, last + 1)


def own_share(spectrum: Tensor, sample_rate: int) -> Tensor:
    """How much of each channel's energy lies where it rises, and the others do not: (..., channel), from 0 to 1."""
    powers = power(spectrum.detach()[..., voice_bands(spectrum, sample_rate), :])
    powers = pad(powers, (0, -powers.shape[-1] % CELL_FRAMES, 0, -powers.shape[-2] % CELL_BANDS))
    cells = run_sums(run_sums(powers, CELL_FRAMES).mT, CELL_BANDS).mT
    cells = cells * (cells > SILENT * cells.amax((-3, -1), keepdim=True))
    shares = cells / nonzero(cells.sum(-1, keepdim=True))
    rises = shares * cells.count_nonzero(-1).unsqueeze(-1) > RISE
    is_alone = (shares > RISE * _median_channel(shares)) | (cells > FAR_LOUDER * _median_channel(cells))
    return (shares * (rises & is_alone)).sum(-1).mean(-1)


def _median_channel(cells: Tensor) -> Tensor:
    """The lower median, so that the louder of two channels is not its own measure."""
    return cells.sort(-3)[0].narrow(-3, (cells.shape[-3] - 1) // 2, 1)


DEAD = 1e-4  # of the second loudest channel's power, as the loudest may be the faulty one
FAINT, LOUD = 10**-1.8, 10.0  # of the median channel's
CHANCE = 5.0  # overlapping frames alone double the coherence of unrelated channels
REVERSED, SAME = -0.6, 0.9999


class Health(NamedTuple):
    """What the channels are judged by. Each is (..., channel, other), but for the first two."""

    level: np.ndarray
    is_own: np.ndarray  # one where it holds a voice of its own
    shared: np.ndarray  # the mean squared coherence
    chance: np.ndarray  # what that would be for unrelated channels
    in_phase: np.ndarray  # the mean real coherence
    agreement: np.ndarray | None = None  # its sum over the bands in which the array is small; None with no array
    weight: np.ndarray | None = None  # what that would be for channels that agree wholly


def own_voices(spectrum: Tensor, sample_rate: int, has_array: bool) -> Tensor:
    """(..., channel): true for one that no repair may take away or alter. An array's microphones all hear everybody."""
    if has_array:
        return spectrum.new_zeros(spectrum.shape[:-2], dtype=torch.bool)
    return own_share(spectrum, sample_rate) > OWN_SHARE


def measure_health(spectrum: Tensor, sample_rate: int, positions: Tensor | None, is_own: Tensor) -> list[Tensor]:
    """The fields of `Health`, still on the device."""
    chosen = voice_bands(spectrum, sample_rate)
    bands = spectrum.detach()[..., chosen, :]
    covariances = covariance(bands)
    energy = nonzero(diagonal(covariances)).unsqueeze(-1)
    scale, shares = energy.rsqrt(), power(swap_bands(bands)).div_(energy).contiguous()
    coherence = covariances * scale * scale.mT
    pairs = torch.stack([power(coherence), products(shares, shares.mT), coherence.real]).mean(-3)
    measured = [diagonal(covariances).sum(-2), is_own, *pairs]
    if positions is None:
        return measured
    frequencies_hz = band_frequencies(spectrum, sample_rate)[chosen]
    weights = (diffuse_coherence(positions.to(energy), frequencies_hz) - 0.7).relu_()
    return [*measured, (coherence.real * weights).sum(-3), weights.sum(-3)]


def channel_signs(health: Health, failed: np.ndarray | bool, for_talkers: bool) -> tuple[np.ndarray, list[Finding]]:
    """What to multiply each channel by: 0 if it is faulty, -1 if reversed, else 1. And a finding for each fault.

    The channels that have `failed` have one already. One signal in all channels is a fault only `for_talkers`.
    """
    dispensable = health.is_own == 0
    dead = (_is_dead(health.level) & dispensable) | failed
    unrelated = _is_unrelated(health) & dispensable & ~dead
    usable = ~(dead | unrelated)
    reversed_ = _is_reversed(health, usable)
    is_mono = ((abs(health.in_phase) > SAME) | ~_pairs(~dead)).all((-2, -1)) & ~dead.all(-1)
    return np.where(reversed_, -1, 1) * usable, [
        *of_channels(Kind.DEAD, dead ^ failed),
        *of_channels(Kind.NOISY, unrelated),
        *of_items(Kind.MONO, is_mono & for_talkers),
        *of_channels(Kind.REVERSED, reversed_),
    ]


def isolated_channels(health: Health, like: Tensor) -> Tensor | None:
    """(..., channel): true for one with a voice of its own, which shares nothing with any other. None if none is."""
    is_isolated = (health.is_own > 0) & _shares_nothing(health)
    return sent(is_isolated, like) if is_isolated.any() else None


def _shares_nothing(health: Health) -> np.ndarray:
    return _closest(health.shared) <= CHANCE * _closest(health.chance)


def _closest(pairs: np.ndarray) -> np.ndarray:
    return _off_diagonal(pairs).max(-1)


def _is_dead(level: np.ndarray) -> np.ndarray:
    ordered = np.sort(level)
    second = ordered[..., -2 if level.shape[-1] > 2 else -1, None]
    return (level < np.maximum(DEAD * second, FAINT * _middle(level))) | ((level == 0) & (ordered[..., -1:] > 0))


def _is_unrelated(health: Health) -> np.ndarray:
    """A channel that shares far less with the others than they do. It may just be far off, unless it is loud too."""
    closest, is_loud = _closest(health.shared), health.level > LOUD * _middle(health.level)
    return (_shares_nothing(health) | is_loud) & (closest < _middle(closest) / 4)


def _is_reversed(health: Health, usable: np.ndarray) -> np.ndarray:
    """Microphones much closer than a wavelength move together, wherever the sound comes from. The majority is right."""
    if health.agreement is None or health.weight is None:
        return np.zeros_like(usable)
    agreement, total = (pairs * _off_diagonal(_pairs(usable)) for pairs in (health.agreement, health.weight))
    total = total.sum(-1)
    anchor = (total > 0.5 * total.max(-1, keepdims=True)).argmax(-1)[..., None, None]
    sides = np.where(np.take_along_axis(agreement, anchor, -2) < 0, -1, 1) * usable[..., None, :]
    sides = np.where(sides.sum(-1, keepdims=True) < 0, -sides, sides)
    return (agreement * sides).sum(-1) < REVERSED * total


def _pairs(channels: np.ndarray) -> np.ndarray:
    return channels[..., None] & channels[..., None, :]


def _off_diagonal(pairs: np.ndarray) -> np.ndarray:
    return pairs * ~np.eye(pairs.shape[-1], dtype=bool)


def _middle(values: np.ndarray) -> np.ndarray:
    """The lower median, so that the louder of two channels is not its own measure."""
    return np.sort(values)[..., (values.shape[-1] - 1) // 2, None]
