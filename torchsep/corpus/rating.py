"""Estimates each track's signal-to-noise ratio as the tracks arrive, for any stretch of time."""

import math
from functools import cache, cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.linalg import nonzero, off_diagonal
from torchsep.functional.support.precision import full_precision
from torchsep.networks.residue import Residue, hop_length, track_bands

LEAST_S = 10.0  # that are rated at once, since the network goes by their mean too
_network = cache(Residue)


class Rating:
    def __init__(self, sample_rate: int) -> None:
        self.sample_rate, self.hop_length = sample_rate, hop_length(sample_rate)
        self._waiting, self._rated = list[Tensor](), list[Tensor]()

    def add(self, tracks: Tensor) -> None:
        """(track, time). Later ones may have more tracks."""
        self._waiting.append(tracks)
        if sum(part.shape[-1] for part in self._waiting) >= LEAST_S * self.sample_rate:
            self._rate()

    @cached_property
    def energies(self) -> Tensor:
        """(talker or residue, track, frame), once all have been added."""
        self._rate()
        return side_by_side(self._rated)

    def snr_db(self, row: int, start_s: float = 0.0, end_s: float | None = None) -> float | None:
        """None for silence."""
        first, end = (None if x is None else round(x * self.sample_rate / self.hop_length) for x in (start_s, end_s))
        talker, residue = self.energies[:, row, first:end].sum(-1).tolist()
        return round(10 * math.log10(talker / residue), 1) + 0.0 if talker > 0 and residue > 0 else None

    @full_precision
    @torch.no_grad()
    def _rate(self) -> None:
        tracks = side_by_side(self._waiting)
        frames = tracks.shape[-1] // self.hop_length
        whole, self._waiting = tracks[:, : frames * self.hop_length], [tracks[:, frames * self.hop_length :].clone()]
        energies = torch.zeros(2, len(tracks), frames, dtype=torch.float64)
        if len(rows := whole.any(-1).nonzero().flatten()):
            peak = nonzero(whole.abs().amax())
            bands = track_bands(whole[rows] / peak, self.sample_rate)
            others = torch.tensordot(off_diagonal(bands.new_ones(len(rows), len(rows))), bands, 1)
            energies[:, rows.cpu()] = (_network().energies(bands, others).double() * peak.double() ** 2).cpu()
        self._rated.append(energies)


def side_by_side(parts: list[Tensor]) -> Tensor:
    """Stretches (..., row, time) as one, with zeros for the rows that begin later."""
    return torch.cat([pad(part, (0, 0, 0, parts[-1].shape[-2] - part.shape[-2])) for part in parts], -1)
