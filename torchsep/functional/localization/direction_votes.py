"""Directions from small time-frequency cells. After dereverberation, most cells hold one talker."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.localization.steering import diffuse_coherence, steering_vectors
from torchsep.functional.support.band_blocks import block_bytes, map_bands, swap_bands
from torchsep.functional.support.linalg import nonzero, packed_gram, packed_outer, power, products, real_parts
from torchsep.functional.support.precision import full_precision

CELL_BANDS, CELL_FRAMES = 8, 3
SHARPNESS = 8.0
FLOOR = 3e-11  # of the loudest point's power


class Cells(NamedTuple):
    """Phase-only covariances of the cells, and what a direction must beat in each."""

    covariances: Tensor  # (..., group of bands, slot of frames, channel * channel), packed
    frequencies_hz: Tensor  # (group,)
    best_fit: Tensor  # (..., group, slot, 1); one for a perfect plane wave
    chance_fit: Tensor  # (..., group, 1, 1); what a diffuse field reaches
    microphones: Tensor  # (...), those that are not dead


@full_precision
def direction_votes(
    spectrum: Tensor, positions: Tensor, frequencies_hz: Tensor, directions: Tensor, band_step: int = 1
) -> tuple[Tensor, Cells]:
    """The share of bands that point at each direction, for each slot of three frames.

    Args:
        spectrum: the bands that vote, (..., channel, freq, frame); a multiple of eight is used.
        positions, frequencies_hz, directions: as in `steering_vectors`; `directions` is (direction, 3).
        band_step: with 2, a cell is judged by every second of its bands.

    Returns:
        The votes (..., slot, direction), and the cells that cast them.
    """
    sums, centres_hz, live = _pool(spectrum, frequencies_hz, band_step)
    microphones = live.sum(-1).clamp(min=1)
    live = live / microphones.unsqueeze(-1)
    covariances = sums / (CELL_BANDS // band_step * CELL_FRAMES * microphones[..., None, None, None] ** 2)
    live_pairs = (live.unsqueeze(-1) * live.unsqueeze(-2)).unsqueeze(-3)
    diffuse = (diffuse_coherence(positions, centres_hz) * live_pairs).flatten(-2).unsqueeze(-2)
    rows = torch.cat([covariances, diffuse], -2)
    steering = steering_vectors(positions, directions, centres_hz)

    slots, pairs = covariances.shape[-2:]
    arrays = positions.numel() // (3 * positions.shape[-2])
    bytes_per_group = 2 * (microphones.numel() * slots + arrays * pairs) * len(directions) * covariances.element_size()
    step = max(1, block_bytes(spectrum.device) // bytes_per_group)
    votes, best, chance = covariances.new_zeros(*microphones.shape, slots, len(directions)), [], []
    for cells, vectors in zip(rows.split(step, -3), steering.split(step, -3), strict=True):
        fit = products(cells, packed_outer(vectors))
        own, level = fit.amax(-1, keepdim=True).split([slots, 1], -2)
        best.append(own)
        # The few samples of a cell scatter above the diffuse field's own fit.
        chance.append((level + (1 - level) * level.clamp(max=0.5) / 2).clamp(max=0.999))
        votes += _vote(fit.narrow(-2, 0, slots), own, chance[-1], 1).sum(-3) / len(centres_hz)
    return votes, Cells(covariances, centres_hz, torch.cat(best, -3), torch.cat(chance, -3), microphones)


def cell_fits(cells: Cells, positions: Tensor, directions: Tensor) -> Tensor:
    """How well each of `directions` (..., source, 3) explains each cell: (..., group, slot, source)."""
    return cells.covariances @ packed_outer(steering_vectors(positions, directions, cells.frequencies_hz))


def talker_covariances(cells: Cells, positions: Tensor, directions: Tensor, is_talker: Tensor) -> Tensor:
    """The sum of the cells that each direction explains well, and no talker better: (..., source, group, packed)."""
    fit = cell_fits(cells, positions, directions)
    winner = fit >= (fit * is_talker[..., None, None, :]).amax(-1, keepdim=True)
    return ((_vote(fit, cells.best_fit, cells.chance_fit, 2) * winner).mT @ cells.covariances).transpose(-3, -2)


def geometry_fit(cells: Cells, positions: Tensor, directions: Tensor, favourites: Tensor) -> Tensor:
    """How much of the clearly coherent cells plane waves explain: (...), one at best.

    Such cells are direct sound, so a low value means that the positions are wrong. Too few give one.
    Beside `directions`, each slot's own favourite (..., slot, 3) counts, for talkers who move or were not asked for.
    """
    purity = cells.covariances.norm(dim=-1, keepdim=True) * cells.microphones[..., None, None, None]
    telling = (purity > 0.72) & (cells.chance_fit < 0.6)
    own = cells.covariances * packed_outer(steering_vectors(positions, favourites, cells.frequencies_hz)).mT
    fit = torch.maximum(cell_fits(cells, positions, directions).amax(-1, keepdim=True), own.sum(-1, keepdim=True))
    explained = fit / nonzero(purity)
    count = telling.sum((-3, -2, -1))
    return torch.where(count >= 20, (explained * telling).sum((-3, -2, -1)) / count.clamp(min=1), 1.0)


def _vote(fit: Tensor, best: Tensor, chance: Tensor, exponent: int) -> Tensor:
    """lead^exponent exp((fit - best) / width): a cell votes by its lead over chance, for what fits it nearly best.

    It overwrites `fit`, which has a value for every cell and direction.
    """
    room = 1 - chance
    lead, width = ((best - chance) / room).clamp(min=0), room / SHARPNESS * best.clamp(min=0.05)
    return fit.sub_(best).div_(width).clamp_(-20, 0).exp_().mul_(lead**exponent)


def _pool(spectrum: Tensor, frequencies_hz: Tensor, band_step: int) -> tuple[Tensor, Tensor, Tensor]:
    channels, bands, frames = spectrum.shape[-3:]
    groups, members = bands // CELL_BANDS, CELL_BANDS // band_step
    chosen = slice(0, groups * CELL_BANDS, band_step)
    spectrum = spectrum[..., chosen, :]
    peaks = real_parts(spectrum).amax((-2, -1)).square()
    live = peaks.sign()
    # Bands that hold only rounding noise or a resampler's images stay below this and do not vote.
    floor = FLOOR * nonzero(peaks.amax(-1))[..., None, None, None]

    def outer_products(bands: Tensor, floor: Tensor) -> list[Tensor]:
        phases = pad(bands * (power(bands) + floor).rsqrt_(), (0, -frames % CELL_FRAMES))
        cells = phases.view(len(bands), members, channels, -1, CELL_FRAMES).permute(0, 3, 2, 1, 4).flatten(3)
        return [packed_gram(cells)]

    grouped = swap_bands(spectrum).unflatten(-3, (groups, members)).flatten(-3, -2)
    sums = map_bands(outer_products, [grouped, floor], values_per_band=5 * members * channels * frames)[0]
    return sums, frequencies_hz[chosen].reshape(groups, -1).mean(1), live
