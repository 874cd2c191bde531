"""What the networks are made of. Their weights are no parameters and no state: users' checkpoints never see them."""

from pathlib import Path

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import linear, pad


class Dense(Module):
    """A linear layer over its inputs, side by side."""

    weight: Tensor
    bias: Tensor

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.register_buffer("weight", torch.zeros(outputs, inputs), persistent=False)
        self.register_buffer("bias", torch.zeros(outputs), persistent=False)

    def forward(self, *parts: Tensor) -> Tensor:
        values = torch.cat(parts, -1) if len(parts) > 1 else parts[0]
        return linear(values, self.weight.to(values), self.bias.to(values))


def with_neighbours(frames: Tensor, reach: int) -> list[Tensor]:
    """The three taps of a dilated convolution over (..., frame, feature), for a `Dense` layer."""
    padded = pad(frames, (0, 0, reach, reach))
    return [padded.narrow(-2, tap * reach, frames.shape[-2]) for tap in range(3)]


def load_weights(network: Module, path: Path | None) -> None:
    """None leaves the zeros, for training."""
    if path is not None:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        for name, buffer in network.named_buffers():
            buffer.copy_(stored[name])
