"""Moving averages, and the ramp by which a decision is made soft."""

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


def local_mean(values: Tensor) -> Tensor:
    """The mean of each point of (..., freq, frame) and the eight around it."""
    return _threes(_threes(pad(values, (1, 1, 1, 1)), -1), -2).div_(9)


def ramp(values: Tensor, zero_at: float, one_at: float) -> Tensor:
    """From 0 to 1 in a straight line between the two, and level beyond them."""
    return ((values - zero_at) / (one_at - zero_at)).clamp(0, 1)


def _threes(padded: Tensor, dim: int) -> Tensor:
    first, second, third = (padded.narrow(dim, start, padded.shape[dim] - 2) for start in range(3))
    return (first + second).add_(third)
