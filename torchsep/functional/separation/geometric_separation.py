"""Geometric source separation (Parra and Alvino), by gradient descent."""

import torch
from torch import Tensor

from torchsep.functional.support.band_blocks import leading_shape, map_bands, swap_bands
from torchsep.functional.support.linalg import (
    cholesky,
    divided,
    identity,
    nonzero,
    off_diagonal,
    power,
    products,
    solve,
    summed_power,
    unit_rows,
    unit_trace,
)
from torchsep.functional.support.precision import full_precision

NULL_LOADING = 0.3  # of a steering vector's energy; deeper nulls would raise the noise in low bands


def separation_gradient(demixing: Tensor, covariance: Tensor, steering: Tensor) -> tuple[Tensor, Tensor]:
    """For each band: the gradient of the paper's cost (gamma = 1), and a bound on its decorrelation's curvature."""
    seen = demixing @ covariance
    crosstalk = off_diagonal(seen @ demixing.mH)
    error = demixing @ steering - identity(steering.shape[-1], steering)
    return crosstalk @ seen + error @ steering.mH, _norm(crosstalk) + 2 * _norm(seen) ** 2


@full_precision
def geometric_separation(
    covariance: Tensor, steering: Tensor, *, iterations: int = 50, momentum: float = 0.0
) -> Tensor:
    """Weights that pass each talker's direction, block the others', and decorrelate the outputs.

    Args:
        covariance: of the dereverberated channels, (..., freq, channel, channel), at any scale.
        steering: (..., freq, channel, source). A source whose column is zero gets zero weights.
        iterations: steps from delay-and-sum. Each is the inverse of a bound on the curvature.
        momentum: Nesterov's, below 1. With 0.75, nine steps get about as far as 24 plain ones.

    Returns:
        (..., freq, source, channel), for `demix`.
    """
    bands = leading_shape(covariance, steering)
    covariance, steering = (x.expand(1, *bands, -1, -1).flatten(0, -3) for x in (covariance, steering))
    covariance = unit_trace(covariance)
    covariance = divided(covariance, nonzero(_norm(covariance)))
    demixing = ahead = divided(steering.mH, nonzero(summed_power(steering)).mT).contiguous()
    constraint_curvature = nonzero(_norm(steering.mH @ steering))
    for _ in range(iterations):
        gradient, curvature = separation_gradient(ahead, covariance, steering)
        before, demixing = demixing, ahead - divided(gradient, constraint_curvature + curvature)
        ahead = demixing + momentum * (demixing - before)
    return demixing.view(*bands, *demixing.shape[-2:])


@full_precision
def null_steering(spectrum: Tensor, steering: Tensor) -> tuple[Tensor, Tensor]:
    """The geometric part of the cost alone, in closed form: each beam has soft nulls toward the other sources.

    Returns the outputs, and a rough variance of their errors.
    """
    bands, waves = swap_bands(spectrum), steering.mH
    factor = cholesky(products(waves, steering), NULL_LOADING * steering.shape[-2])[0]
    outputs = products(unit_rows(solve(factor, waves).contiguous()), bands)
    microphones = steering.count_nonzero(-2).unsqueeze(-1)
    variance = (summed_power(bands) - power(outputs)).relu() / (microphones - 1).clamp(min=1)
    return swap_bands(outputs), swap_bands(variance)


@full_precision
def demix(spectrum: Tensor, demixing: Tensor) -> Tensor:
    """Apply (..., freq, source, channel) to (..., channel, freq, frame): (..., source, freq, frame)."""
    inputs, size = [demixing, swap_bands(spectrum)], demixing.shape[-2] * spectrum.shape[-1]
    return swap_bands(map_bands(lambda *own: [torch.bmm(*own)], inputs, values_per_band=size)[0])


def _norm(matrix: Tensor) -> Tensor:
    return torch.linalg.vector_norm(torch.view_as_real(matrix.resolve_conj()), dim=(-3, -2, -1))[..., None, None]
