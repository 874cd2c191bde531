"""How much of a finished track is not its talker: noise, other voices, echoes and distortion.

docs/snr.md is the model card.
"""

from pathlib import Path

import torch
from torch import Tensor
from torch.nn import Module, ModuleList

from torchsep.functional.stft import hop_samples, stft
from torchsep.functional.support.linalg import nonzero, power
from torchsep.networks.layers import Dense, load_weights, with_neighbours
from torchsep.networks.voice import BANDS, mel_bands

WEIGHTS = Path(__file__).with_name("residue.pt")
HOP_S = 0.032  # half a window
RANGES = 16  # of bands
WIDTH, EARLY_DILATIONS, LATE_DILATIONS = 64, (1, 2), (1, 4)
FLOOR = 1e-6  # of the track's level


def hop_length(sample_rate: int) -> int:
    return 2 * hop_samples(HOP_S / 2, sample_rate)


def track_bands(tracks: Tensor, sample_rate: int) -> Tensor:
    """(track, time) to powers (track, frame, band). Frame k is centred on the start of hop k."""
    hop = hop_length(sample_rate)
    return mel_bands(power(stft(tracks, 2 * hop, hop)), sample_rate)[..., : tracks.shape[-1] // hop, :]


def in_ranges(bands: Tensor) -> Tensor:
    return bands.unflatten(-1, (RANGES, -1)).sum(-1)


class Residue(Module):
    """Dilated convolutions over a track's spectrum. Halfway, each frame hears the mean of all, since noise lasts."""

    def __init__(self, weights: Path | None = WEIGHTS) -> None:
        super().__init__()
        self.frame_input = Dense(BANDS + 2 * RANGES, WIDTH)
        self.early = ModuleList(Dense(3 * WIDTH, WIDTH) for _ in EARLY_DILATIONS)
        self.context = Dense(2 * WIDTH, WIDTH)
        self.late = ModuleList(Dense(3 * WIDTH, WIDTH) for _ in LATE_DILATIONS)
        self.output = Dense(WIDTH, RANGES)
        load_weights(self, weights)

    def forward(self, own: Tensor, others: Tensor) -> Tensor:
        """The logit (..., frame, range) of the residue's share, from `track_bands` of a track and of all the others."""
        energy = own.sum(-1, keepdim=True)
        loudness, sounding = energy / nonzero(energy.sum(-2, keepdim=True)), energy.sign()
        level = nonzero((loudness * energy).sum(-2, keepdim=True))
        spectra = torch.cat([own * RANGES / 2, in_ranges(own), in_ranges(others)], -1)
        frames = self.frame_input((spectra / level + FLOOR).log() / 3 + 2.5).relu() * sounding
        for layer, reach in zip(self.early, EARLY_DILATIONS, strict=True):
            frames = frames + layer(*with_neighbours(frames, reach)).relu() * sounding
        evenly = sounding / nonzero(sounding.sum(-2, keepdim=True))
        frames = frames + self.context(evenly.mT @ frames, loudness.mT @ frames) * sounding
        for layer, reach in zip(self.late, LATE_DILATIONS, strict=True):
            frames = frames + layer(*with_neighbours(frames, reach)).relu() * sounding
        return self.output(frames) - 2

    def energies(self, own: Tensor, others: Tensor) -> Tensor:
        """(2, ..., frame): the talker's, and the residue's."""
        odds = self(own, others)
        return (in_ranges(own) * torch.stack([-odds, odds]).sigmoid()).sum(-1)
