"""The voice network: a unit vector for each piece of a track, which is alike where one person speaks.

It is a small x-vector (Snyder and others, 2018), with attention in its pooling. docs/voice.md is the model card.
"""

import math
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import Module, ModuleList
from torch.nn.functional import avg_pool1d, normalize, pad

from torchsep.functional.support.tables import table
from torchsep.networks.layers import Dense, load_weights, with_neighbours

WEIGHTS = Path(__file__).with_name("voice.pt")
SIZE = 128
BANDS, LOWEST_HZ, HIGHEST_HZ = 128, 50, 7600  # so many that they resolve the low harmonics
TRAINED_STEP_HZ = 15.625
LEVEL_REACH = 24  # frames to each side
FLOOR = 3e-4  # of the local level
WIDTH, TRAITS, DILATIONS = 128, 384, (1, 2, 3)


class Voice(Module):
    """Dilated convolutions give each frame's traits. A piece's vector comes from their mean and deviation."""

    def __init__(self, weights: Path | None = WEIGHTS) -> None:
        super().__init__()
        self.frame_input = Dense(2 * BANDS, WIDTH)
        self.convolutions = ModuleList(Dense(3 * WIDTH, WIDTH) for _ in DILATIONS)
        self.traits, self.attention = Dense(WIDTH, TRAITS), Dense(WIDTH, 1)
        self.output = Dense(2 * TRAITS, SIZE)
        load_weights(self, weights)

    def forward(self, powers: Tensor, pieces: Tensor, sample_rate: int) -> Tensor:
        """Unit vectors (..., piece, SIZE).

        `powers` (..., freq, frame) is a track's power spectrogram, at any level; frames of zeros are padding. `pieces`
        (..., piece, frame) weighs the frames from 0 to 1. The vector of a piece without sound means nothing.
        """
        return normalize(self.embed(mel_bands(powers, sample_rate), pieces.to(powers)), dim=-1)

    def embed(self, bands: Tensor, pieces: Tensor) -> Tensor:
        """The vectors at any length, from `mel_bands`."""
        sounding = bands.sum(-1, keepdim=True).sign()
        frames = _frame_pairs(_relative_logarithm(bands, sounding) * sounding)
        weights = _frame_pairs(pieces.mT * sounding).unflatten(-1, (2, -1)).mean(-2)
        sounding = _frame_pairs(sounding).amax(-1, keepdim=True)
        frames = self.frame_input(frames).relu()
        frames = frames * (sounding := sounding.to(frames))
        for convolution, reach in zip(self.convolutions, DILATIONS, strict=True):
            frames = frames + convolution(*with_neighbours(frames, reach)).relu() * sounding
        weights = normalize(weights * self.attention(frames).sigmoid(), p=1, dim=-2).mT
        traits = self.traits(frames).relu()
        mean = weights @ traits
        variance = weights @ traits.square() - mean.square()
        return self.output(mean, (variance.clamp(min=0) + 1e-3).sqrt())


def mel_bands(powers: Tensor, sample_rate: int) -> Tensor:
    """(..., frame, band): sums under triangles that are the same at any sample rate."""
    triangles = _triangles(sample_rate / 2 / max(1, powers.shape[-2] - 1), powers.shape[-2], like=powers)
    return powers.narrow(-2, 0, len(triangles)).mT @ triangles


@table
def _triangles(step_hz: float, count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(freq, band). The lowest are as narrow as the training's steps, so others are first interpolated to those."""
    own, hz = (
        step * torch.arange(math.ceil(HIGHEST_HZ / step) + 1, dtype=dtype, device=device)
        for step in (step_hz, TRAINED_STEP_HZ)
    )
    own = own.narrow(0, 0, min(count, len(own)))
    interpolation = (1 - (own.unsqueeze(-1) - hz).abs() / step_hz).clamp(min=0)
    lowest, highest = math.log(700 + LOWEST_HZ), math.log(700 + HIGHEST_HZ)
    places = ((700 + hz).log() - lowest) * (BANDS + 1) / (highest - lowest)
    centres = torch.arange(1, BANDS + 1, dtype=dtype, device=device)
    return interpolation @ (1 - (places.unsqueeze(-1) - centres).abs()).clamp(min=0)


def _relative_logarithm(bands: Tensor, sounding: Tensor) -> Tensor:
    level = _local_mean(bands.mean(-1, keepdim=True)) / _local_mean(sounding).clamp(min=1e-3)
    return (bands / level.clamp(min=torch.finfo(bands.dtype).tiny) + FLOOR).log() / 3 + 1


def _local_mean(values: Tensor) -> Tensor:
    rows = values.reshape(-1, 1, values.shape[-2])
    return avg_pool1d(pad(rows, (LEVEL_REACH, LEVEL_REACH)), 2 * LEVEL_REACH + 1, 1).view_as(values)


def _frame_pairs(frames: Tensor) -> Tensor:
    frames = pad(frames, (0, 0, 0, 1)) if frames.shape[-2] % 2 else frames
    return frames.unflatten(-2, (-1, 2)).flatten(-2)
