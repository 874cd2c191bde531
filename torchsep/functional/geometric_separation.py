"""Geometric source separation (Parra and Alvino), by gradient descent."""

from torch import Tensor

from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.linalg import identity, nonzero, power, summed_power, unit_trace
from torchsep.functional.support.precision import full_precision


def separation_gradient(demixing: Tensor, covariance: Tensor, steering: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient of the paper's cost (gamma = 1), and a bound on the curvature of its decorrelation term."""
    eye = identity(demixing.shape[-2], demixing)
    seen = demixing @ covariance
    crosstalk = seen @ demixing.mH * (1 - eye)
    gradient = crosstalk @ seen + (demixing @ steering - eye) @ steering.mH
    return gradient, 2 * _norm(seen).square() + _norm(crosstalk)


@full_precision
def geometric_separation(covariance: Tensor, steering: Tensor, *, iterations: int = 50) -> Tensor:
    """Weights that pass each talker's direction, block the others', and decorrelate the outputs.

    Args:
        covariance: of the dereverberated channels, (..., freq, channel, channel), at any scale.
        steering: (..., freq, channel, source). A source whose column is zero gets zero weights.
        iterations: steps from delay-and-sum. Each is the inverse of a bound on the curvature.

    Returns:
        (..., freq, source, channel), for `demix`.
    """
    covariance = unit_trace(covariance)
    covariance = covariance / _norm(covariance)
    demixing = (steering / nonzero(summed_power(steering))).mH
    constraint_curvature = _norm(steering.mH @ steering)
    for _ in range(iterations):
        gradient, curvature = separation_gradient(demixing, covariance, steering)
        demixing = demixing - gradient / (constraint_curvature + curvature)
    return demixing


@full_precision
def demix(spectrum: Tensor, demixing: Tensor) -> Tensor:
    """Apply (..., freq, source, channel) to (..., channel, freq, frame): (..., source, freq, frame)."""
    return swap_bands(demixing @ swap_bands(spectrum))


def _norm(matrix: Tensor) -> Tensor:
    return (power(matrix).sum((-2, -1), keepdim=True) + 1e-12).sqrt()
