"""Cuts a signal that arrives in pieces into frames, and joins frames again."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.nn import protocols


def whole_frames(samples: Tensor, stft: protocols.STFT) -> Tensor:
    """The spectrum of those windows that lie wholly within `samples`, which end with one."""
    partial = stft.window_length // stft.hop_length - 1
    return stft(samples)[..., partial:-partial]


class SampleQueue:
    """Hands out frames in the same groups, however the samples were cut into chunks."""

    def __init__(self, stft: protocols.STFT) -> None:
        self.window_length, self.hop_length = stft.window_length, stft.hop_length
        self.overlap = stft.window_length - stft.hop_length
        self.chunks: list[Tensor] = []
        self.waiting = 0
        self.received = 0

    def push(self, samples: Tensor) -> None:
        self.received += samples.shape[-1]
        self._append(samples.clone() if self.chunks else pad(samples, (self.overlap, 0)))

    def close(self) -> None:
        """Add the zeros that complete the last frames."""
        last = self.chunks[-1]
        self._append(last.new_zeros(len(last), self.overlap + -self.received % self.hop_length))

    @property
    def frames(self) -> int:
        return max(0, (self.waiting - self.overlap) // self.hop_length)

    def take(self, frames: int) -> Tensor:
        """The samples of the next `frames` frames."""
        samples = torch.cat(self.chunks, -1) if len(self.chunks) > 1 else self.chunks[0]
        used = frames * self.hop_length
        self.chunks, self.waiting = [samples[:, used:]], self.waiting - used
        return samples[:, : used + self.overlap]

    def _append(self, samples: Tensor) -> None:
        self.chunks.append(samples)
        self.waiting += samples.shape[-1]


class Synthesiser:
    """Blocks overlap as frames do, so each fades into the next and leaves no seam. Tracks may be added."""

    def __init__(self, stft: protocols.STFT) -> None:
        self.stft = stft
        self.overlap = self.to_skip = stft.window_length - stft.hop_length
        self.tail: Tensor | None = None

    def push(self, spectrum: Tensor, tracks: Sequence[int], total: int) -> Tensor:
        """(row, freq, frame) for some of `total` tracks, to the samples that are now complete in all of them."""
        complete, partial = spectrum.shape[-1] * self.stft.hop_length, self.overlap // self.stft.hop_length
        samples = spectrum.real.new_zeros(total, complete + self.overlap)
        if len(spectrum):
            samples[list(tracks)] = self.stft.inverse(pad(spectrum, (partial, partial)), samples.shape[-1])
        if self.tail is not None:
            samples[: len(self.tail), : self.tail.shape[-1]] += self.tail
        self.tail = samples[:, complete:]
        skipped = min(self.to_skip, complete)
        self.to_skip -= skipped
        return samples[:, skipped:complete]
