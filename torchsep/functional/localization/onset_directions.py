"""The direction of a source whose time-frequency points are known.

Only the points where its sound begins count, since echoes have not yet arrived there. Echoes from the floor and
the ceiling would else lift a flat array's elevation.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.clustering.subsample import WhitenedPoints
from torchsep.functional.localization.delays import delay_correlations, place_fits
from torchsep.functional.localization.peaks import lifted
from torchsep.functional.localization.steering import SPEED_OF_SOUND, diffuse_coherence
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.linalg import (
    cholesky,
    invert,
    nonzero,
    phasors,
    power,
    principal_vector,
    products,
    row_norms,
    summed_power,
    unit_rows,
    unit_trace,
    unpack,
)
from torchsep.functional.support.precision import full_precision
from torchsep.functional.support.tables import table

PAST_FRAMES = 3  # a sound begins where it rises above so many frames before it
SHARPNESS = 4
LOADING = 0.1
ECHO_PULL = 0.09  # see `lowered`
DISTANCES_M = (50.0, 1.0, 0.35, 0.18)


class Arrivals(NamedTuple):
    """How each source's direct sound reaches the microphones."""

    responses: Tensor  # (..., band, source, channel), at unit norm and with the microphones' gains evened out
    weights: Tensor  # (..., band, source, 1): how far each band is to be trusted
    live: Tensor  # (..., 1, channel, 1): zero for a dead microphone
    background: Tensor  # (..., band, channel, channel): its spatial covariance, with a diagonal near one


@full_precision
def first_arrivals(points: WhitenedPoints, masks: Tensor, gains: Tensor) -> Arrivals:
    """From `masks` (..., source, band, frame) and the microphones' `gains` (..., channel)."""
    past = pad(points.power, (PAST_FRAMES, -1)).unfold(-1, PAST_FRAMES, 1).amax(-1)
    weights = swap_bands(masks).square() * (1 - past / nonzero(points.power)).clamp(min=0) ** SHARPNESS
    covariances = unpack(products(weights, points.outer.mT), points.live.shape[-2])
    vectors, onsets = principal_vector(covariances), weights.sum(-1, keepdim=True)
    factor = points.factor * (points.live / nonzero(gains)[..., None, :, None])
    responses = unit_rows(products(vectors, factor.mT))
    background = unit_trace(products(factor, factor.mH)) * factor.shape[-1]
    return Arrivals(responses, onsets / (onsets + 1), points.live, background)


class PlaneWaveFit:
    """How much of each arrival comes from a direction, 0 to 1.

    It listens through a superdirective beam, which reverberation and noise pull less.
    """

    def __init__(self, arrivals: Arrivals, positions: Tensor, frequencies_hz: Tensor) -> None:
        live, hz = arrivals.live, frequencies_hz.view(-1, 1, 1)
        diffuse = diffuse_coherence(positions, frequencies_hz)
        self.whitening = invert(cholesky(arrivals.background + diffuse * (live * live.mT), LOADING)[0]) * live.mT
        self.beams = unit_rows(products(arrivals.responses, self.whitening.mT)).conj()
        self.weights = (weights := arrivals.weights * hz) / nonzero(weights.sum(-3, keepdim=True))
        # The phase that each microphone gains along each axis, as (..., band * channel, 3).
        self.phases = (2 * math.pi / SPEED_OF_SOUND * hz * positions.unsqueeze(-3)).flatten(-3, -2)

    def everywhere(self, grid: Tensor) -> Tensor:
        """The same directions (direction, 3) for all sources: (..., source, direction)."""
        waves = self._waves(grid)
        return (power(products(self.beams, waves)) * self.weights / nonzero(summed_power(waves))).sum(-3)

    def around(self, candidates: Tensor) -> Tensor:
        """Each source's own directions (..., source, candidate, 3): (..., source, candidate)."""
        waves, shape = self._waves(candidates.flatten(-3, -2)), candidates.shape[-3:-1]
        passed = products(self.beams, waves).unflatten(-1, shape).diagonal(dim1=-3, dim2=-2).mT
        return (power(passed) * self.weights / nonzero(summed_power(waves)).squeeze(-2).unflatten(-1, shape)).sum(-3)

    def _waves(self, directions: Tensor) -> Tensor:
        steering = phasors(products(self.phases, directions.mT)).unflatten(-2, self.whitening.shape[-3:-1])
        return products(self.whitening, steering)


def lowered(directions: Tensor, shares: Tensor, axes: Tensor) -> Tensor:
    """For a flat array with the `axes` of its `SearchGrid`, undo the lift of the echoes that the onsets still hold.

    They shorten a direction's part within the plane, by as much as they take of the `shares` that `PlaneWaveFit` gives.
    """
    length = row_norms(within := products(directions, axes.narrow(0, 0, 2).mT))
    wanted = length * (1 + ECHO_PULL * (1 - shares.unsqueeze(-1)))
    return lifted(within, length, wanted.minimum(row_norms(directions)), axes)


def geometry_agreement(
    arrivals: Arrivals, positions: Tensor, delays: Tensor, directions: Tensor, grid: Tensor
) -> Tensor:
    """How well the delays from the best place explain each source, as a share of how well any delays do.

    Echoes, noise and unequal microphones lower both alike, so only a wrong geometry brings it far below one. The places
    lie near and far, toward the sources' `directions` and along the `grid`.
    """
    correlations = delay_correlations(swap_bands(arrivals.responses), arrivals.weights.squeeze(-1).mT, delays)
    toward = torch.cat([directions, grid.expand(*directions.shape[:-2], -1, -1)], -2)
    places = (toward.unsqueeze(-2) * _distances_m(like=toward)).flatten(-3, -2)
    fits = place_fits(correlations, positions.unsqueeze(-3), places.unsqueeze(-3))
    return fits.amax(-1) / nonzero(correlations.amax(-1).sum(-1))


@table
def _distances_m(dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.cat([torch.full((1, 1), distance, dtype=dtype, device=device) for distance in DISTANCES_M])
