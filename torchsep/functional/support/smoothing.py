"""Moving averages."""

from torch import Tensor
from torch.nn.functional import pad


def moving_average(values: Tensor, width: int, dim: int) -> Tensor:
    """Centred mean over an odd `width`. Zeros lie beyond the ends, so padding changes nothing."""
    return moving_sum(values, width, dim).div_(width)


def moving_sum(values: Tensor, width: int, dim: int) -> Tensor:
    padded = pad(values, (0, 0) * (-1 - dim) + (width // 2, width // 2))
    if width == 3:  # a sum over so short a dimension is slow
        return _threes(padded, dim)
    return padded.unfold(dim, values.shape[dim], 1).movedim(-1, dim).sum(dim - 1)


def with_neighbours(values: Tensor) -> Tensor:
    """The sum of each point of (..., freq, frame) and the eight around it."""
    return _threes(_threes(pad(values, (1, 1, 1, 1)), -1), -2)


def _threes(padded: Tensor, dim: int) -> Tensor:
    first, second, third = (padded.narrow(dim, start, padded.shape[dim] - 2) for start in range(3))
    return (first + second).add_(third)
