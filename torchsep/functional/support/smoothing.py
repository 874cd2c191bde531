"""Moving averages."""

from torch import Tensor
from torch.nn.functional import pad


def moving_average(values: Tensor, width: int, dim: int) -> Tensor:
    """Centred mean over an odd `width`. Zeros lie beyond the ends, so padding changes nothing."""
    return moving_sum(values, width, dim).div_(width)


def moving_sum(values: Tensor, width: int, dim: int) -> Tensor:
    padded = pad(values, (0, 0) * (-1 - dim) + (width // 2, width // 2))
    if width == 3:  # a sum over so short a dimension is slow
        first, second, third = (padded.narrow(dim, start, values.shape[dim]) for start in range(3))
        return (first + second).add_(third)
    return padded.unfold(dim, values.shape[dim], 1).movedim(-1, dim).sum(dim - 1)
