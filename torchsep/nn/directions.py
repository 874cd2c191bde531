"""The blocks that find talkers. Directions are vectors (..., source, 3) toward them, and carry no gradient."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsep import functional
from torchsep.errors import InputError
from torchsep.functional.clustering.subsample import FINE_HZ, Subsample
from torchsep.functional.localization.direction_votes import (
    CELL_BANDS,
    Cells,
    direction_votes,
    geometry_fit,
    talker_covariances,
)
from torchsep.functional.localization.onset_directions import PlaneWaveFit, first_arrivals, geometry_agreement, lowered
from torchsep.functional.localization.peaks import grid_neighbours, grid_points, pick_peaks, pick_talkers, refine
from torchsep.functional.support.levels import point_power, sounding_frames
from torchsep.functional.support.linalg import packed_outer
from torchsep.functional.support.precision import full_precision
from torchsep.geometry import MicArray
from torchsep.geometry.angles import azimuth_distance_deg, to_angles
from torchsep.geometry.grid import search_grid
from torchsep.limits import check_sample_rate
from torchsep.nn.block import Block, check_num_sources, check_positive, check_spectrum
from torchsep.nn.stft import band_frequencies

CHANCE_LEAD = 0.062  # divided by the microphones, up to eight: the lead that echoes and noise stay below
ROUGH_LEAD = 0.85  # the share of its lead that a faint talker keeps when few of the bands vote
KNOWN_WITHIN_DEG = 7.0
STRETCH = 0.1


class _DirectionSearch(Block):
    """An array, its grid of directions, and the bands to search in."""

    positions: Tensor
    grid: Tensor
    _axes: Tensor
    band_hz: tuple[float, float]

    def __init__(self, array: MicArray, sample_rate: int, band_hz: tuple[float, float] | None, **settings: Any) -> None:
        check_sample_rate(sample_rate)
        grid = search_grid(array.positions)
        low_hz, top_hz = band_hz or (grid.top_hz / 13, min(grid.top_hz, 0.47 * sample_rate))
        if not 0 <= low_hz < min(top_hz, sample_rate / 2):
            raise InputError(f"band_hz must rise and begin below {sample_rate / 2:g} Hz, not {band_hz}")
        super().__init__(band_hz=(low_hz, top_hz), **settings)
        self._sample_rate, self._rank, self._step = sample_rate, grid.rank, grid.step
        for name, tensor in (("positions", array.positions.float()), ("grid", grid.directions), ("_axes", grid.axes)):
            self.register_buffer(name, tensor.to(torch.get_default_device()), persistent=False)

    def _bands(self, spectrum: Tensor) -> tuple[Tensor, Tensor]:
        """The searched part of `spectrum`, and its frequencies."""
        check_spectrum(spectrum, self.positions.shape[-2])
        bands = spectrum.shape[-2]
        if bands < CELL_BANDS:
            raise InputError(f"finding directions takes at least {CELL_BANDS} bands, not {bands}")
        first, last = (round(2 * hz / self._sample_rate * (bands - 1)) for hz in self.band_hz)
        first = min(first, bands - CELL_BANDS)
        count = max(CELL_BANDS, min(last, bands) - first)
        frequencies_hz = band_frequencies(spectrum, self._sample_rate)
        return spectrum.detach().narrow(-2, first, count), frequencies_hz.narrow(0, first, count)


class Candidates(NamedTuple):
    """What `DirectionVoting` finds, strongest first."""

    directions: Tensor  # (..., source, 3); up to a tenth off unit length, where that fits the audio better
    evidence: Tensor  # (..., source); a talker's is above 1
    geometry_fit: Tensor  # (...); low where the audio does not fit the array


class DirectionVoting(_DirectionSearch):
    """Finds and counts talkers by the votes of small time-frequency cells, each for the direction that fits it.

    `band_hz` is the range of frequencies that vote; by default it follows the array's size.
    """

    def __init__(self, array: MicArray, sample_rate: int, *, band_hz: tuple[float, float] | None = None) -> None:
        super().__init__(array, sample_rate, band_hz)

    @full_precision
    def forward(self, spectrum: Tensor, num_sources: int, azimuth_deg: Tensor | None = None) -> Candidates:
        """The `num_sources` likeliest directions. The first lie near `azimuth_deg` (..., known), if given."""
        check_positive(num_sources=num_sources)
        bands, frequencies_hz = self._bands(spectrum)
        positions, grid, axes = (x.to(frequencies_hz) for x in (self.positions, self.grid, self._axes))
        votes, cells = direction_votes(bands, positions, frequencies_hz, grid)
        directions, evidence = self._pick(votes, cells, num_sources, azimuth_deg)
        for rounds in (2, 3):
            covariances = talker_covariances(cells, positions, directions, evidence > 1)
            score = partial(_beam_power, covariances, cells, positions)
            directions = refine(score, directions, axes, self._rank, self._step / 2, rounds, STRETCH)[0]
        fit = geometry_fit(cells, positions, directions, grid_points(grid, votes.argmax(-1)))
        return Candidates(directions, evidence, fit)

    def _pick(self, votes: Tensor, cells: Cells, count: int, azimuth_deg: Tensor | None) -> tuple[Tensor, Tensor]:
        grid, known = self.grid.to(votes), None
        if azimuth_deg is not None:
            distance = azimuth_distance_deg(azimuth_deg.unsqueeze(-1), to_angles(grid)[0])
            known = distance <= distance.amin(-1, keepdim=True) + KNOWN_WITHIN_DEG
        directions, leads = pick_talkers(votes, grid, self._axes.to(votes), self._rank, count, known)
        return directions, leads * cells.microphones.clamp(max=8).unsqueeze(-1) / CHANCE_LEAD


class RoughVoting(DirectionVoting):
    """Points of the grid, by the votes of few of the bands: enough to start a search."""

    @full_precision
    def forward(self, spectrum: Tensor, num_sources: int, azimuth_deg: Tensor | None = None) -> Candidates:
        bands, frequencies_hz = self._bands(spectrum)
        is_fine = self._sample_rate / 2 / (spectrum.shape[-2] - 1) < 0.75 * FINE_HZ
        step = 2 if is_fine and len(frequencies_hz) >= 2 * CELL_BANDS else 1
        positions, grid = (x.to(frequencies_hz) for x in (self.positions, self.grid))
        votes, cells = direction_votes(bands[..., ::step, :], positions, frequencies_hz[::step], grid, 2)
        directions, evidence = self._pick(votes, cells, num_sources, azimuth_deg)
        return Candidates(directions, evidence / ROUGH_LEAD, evidence.new_ones(evidence.shape[:-1]))


def _beam_power(covariances: Tensor, cells: Cells, positions: Tensor, candidates: Tensor) -> Tensor:
    plane_waves = packed_outer(functional.steering_vectors(positions.unsqueeze(-3), candidates, cells.frequencies_hz))
    return (covariances.unsqueeze(-1) * plane_waves).sum((-3, -2))


class OnsetDirections(_DirectionSearch):
    """Measures the direction of sources that have been told apart already."""

    def __init__(self, array: MicArray, sample_rate: int) -> None:
        super().__init__(array, sample_rate, None)

    @full_precision
    @torch.no_grad()
    def forward(self, subsample: Subsample, masks: Tensor) -> tuple[Tensor, Tensor]:
        """The direction of each of `masks` (..., source, band, frame), and its `geometry_agreement`."""
        frequencies_hz = subsample.frequencies_hz
        positions, grid, axes = (x.to(frequencies_hz) for x in (self.positions, self.grid, self._axes))
        positions = positions.index_select(-2, subsample.channels)
        arrivals = first_arrivals(subsample.points, masks, subsample.gains)
        arrivals = arrivals._replace(weights=arrivals.weights * (frequencies_hz < self.band_hz[1]).view(-1, 1, 1))
        fit = PlaneWaveFit(arrivals, positions, frequencies_hz)
        directions = grid_points(grid, fit.everywhere(grid).argmax(-1))
        directions, shares = refine(fit.around, directions, axes, self._rank, self._step / 2, 2, STRETCH, reach=2)
        agreement = geometry_agreement(arrivals, positions, subsample.delays, directions, grid)
        return lowered(directions, shares, axes) if self._rank == 2 else directions, agreement


class MUSIC(_DirectionSearch):
    """The paper's direction finder.

    Args:
        forgetting: the paper's eta, for a covariance that follows the frames. None takes one
            covariance of the whole recording, which is much faster.
        band_hz: the range of frequencies to sum; by default it follows the array's size.
    """

    forgetting: float | None
    _neighbours: Tensor

    def __init__(
        self,
        array: MicArray,
        sample_rate: int,
        *,
        forgetting: float | None = None,
        band_hz: tuple[float, float] | None = None,
    ) -> None:
        if forgetting is not None and not 0 <= forgetting < 1:
            raise InputError(f"forgetting must be at least 0 and below 1, not {forgetting}")
        super().__init__(array, sample_rate, band_hz, forgetting=forgetting)
        self.register_buffer("_neighbours", grid_neighbours(self.grid, self._rank), persistent=False)

    @full_precision
    def forward(self, spectrum: Tensor, num_sources: int, present: Tensor | None = None) -> Tensor:
        """The `num_sources` highest peaks of the DOA function's time average, highest first.

        `present` (...) is each item's own number of talkers, where some have fewer.
        """
        check_num_sources(num_sources, self.positions.shape[-2])
        bands, frequencies_hz = self._bands(spectrum)
        positions, grid, axes = (x.to(frequencies_hz) for x in (self.positions, self.grid, self._axes))
        dimension = num_sources if present is None else present
        projectors = functional.noise_projectors(bands, dimension, forgetting=self.forgetting)
        times = sounding_frames(point_power(bands)).squeeze(-2).mT + 1e-12 if self.forgetting is not None else 1.0

        def average(directions: Tensor) -> Tensor:
            steering = functional.steering_vectors(positions, directions, frequencies_hz)
            return (functional.doa_function(projectors, steering) * times).sum(-2)

        def score(candidates: Tensor) -> Tensor:
            return average(candidates.flatten(-3, -2)).unflatten(-1, candidates.shape[-3:-1])

        peaks = pick_peaks(average(grid), grid, self._neighbours.to(grid.device), self._rank, num_sources)
        return refine(score, peaks, axes, self._rank, self._step / 2, 5)[0]

    def doa_function(self, spectrum: Tensor, num_sources: int, directions: Tensor | None = None) -> Tensor:
        """The paper's D over time and `directions` (direction, 3), by default `self.grid`: (..., time, direction)."""
        check_num_sources(num_sources, self.positions.shape[-2])
        bands, frequencies_hz = self._bands(spectrum)
        directions = (self.grid if directions is None else directions).to(frequencies_hz)
        steering = functional.steering_vectors(self.positions.to(frequencies_hz), directions, frequencies_hz)
        projectors = functional.noise_projectors(bands, num_sources, forgetting=self.forgetting)
        return functional.doa_function(projectors, steering)
