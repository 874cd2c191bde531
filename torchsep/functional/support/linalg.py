"""Small batched linear algebra. Nothing here reads a value back from the device."""

import numpy as np
import torch
from torch import Tensor

from torchsep.functional.support.tables import table

GIVE_UP = 1e6  # callers scale their matrices to unit trace or unit mean power
SQUARINGS = 3
MOST_EIGH_MATRICES = 8192  # cuSOLVER's batched solver is reported to fail near 32,000


def power(values: Tensor) -> Tensor:
    """Squared magnitude, with a finite gradient at zero."""
    return torch.add(*_squared_parts(values).unbind(-1))


def summed_power(values: Tensor) -> Tensor:
    """Squared magnitude summed over rows: (..., rows, columns) to (..., 1, columns)."""
    return torch.add(*_squared_parts(values).sum(-3, keepdim=True).unbind(-1))


def _squared_parts(values: Tensor) -> Tensor:
    parts = torch.view_as_real(values.resolve_conj())
    return parts * parts  # quicker than `square`


def blend(start: Tensor, end: Tensor, share: Tensor, reuse: bool = False) -> Tensor:
    """From one complex tensor toward another, by a real `share`. With `reuse`, the result may overwrite `end`."""
    start, end, share = torch.view_as_real(start), torch.view_as_real(end), share.unsqueeze(-1)
    spare = end if reuse and not (start.requires_grad or end.requires_grad or share.requires_grad) else None
    return torch.view_as_complex(torch.lerp(start, end, share, out=spare))


def products(first: Tensor, second: Tensor) -> Tensor:
    """`first @ second` for matrices, as one batched product. `@` itself dispatches a second operation for the shape."""
    if second.ndim == 2:
        return first.reshape(-1, len(second)).mm(second).view(*first.shape[:-1], second.shape[1])
    if first.shape[:-2] != second.shape[:-2]:
        leading = np.broadcast_shapes(first.shape[:-2], second.shape[:-2])
        first, second = first.expand(*leading, -1, -1), second.expand(*leading, -1, -1)
    if first.ndim == 3:
        return first.bmm(second)
    return first.flatten(0, -3).bmm(second.flatten(0, -3)).unflatten(0, first.shape[:-2])


def run_sums(values: Tensor, size: int) -> Tensor:
    """The sum of each `size` values along the last dimension, as a product: torch is slow to sum so few."""
    return torch.mv(values.reshape(-1, size), values.new_ones(size)).view(*values.shape[:-1], -1)


def phasors(angles: Tensor) -> Tensor:
    """exp(i `angles`). torch's `polar` and complex `exp` are several times slower."""
    return torch.complex(angles.cos(), angles.sin())


def nonzero(level: Tensor) -> Tensor:
    """A level to divide by: one stands in for silence, where any floor would blow up the gradient."""
    return torch.threshold(level, torch.finfo(level.dtype).tiny ** 0.8, 1.0)


def divided(values: Tensor, level: Tensor) -> Tensor:
    """By a real `level` (..., 1). torch would make it complex first, and complex division is slow."""
    if not values.is_complex():
        return values / level
    return torch.view_as_complex(torch.view_as_real(values.resolve_conj()) / level.unsqueeze(-1))


def row_norms(rows: Tensor) -> Tensor:
    """(..., columns) to (..., 1)."""
    return (real_parts(rows) if rows.is_complex() else rows).norm(dim=-1, keepdim=True)


def real_dots(first: Tensor, second: Tensor) -> Tensor:
    """The real part of each inner product of complex rows: (..., columns) to (..., 1)."""
    return (torch.view_as_real(first) * torch.view_as_real(second)).sum((-2, -1)).unsqueeze(-1)


def unit_rows(vectors: Tensor) -> Tensor:
    return divided(vectors, nonzero(row_norms(vectors)))


def unit_columns(vectors: Tensor, kept: Tensor | None = None) -> Tensor:
    """With zeros for the columns that are not `kept`."""
    scale = nonzero(summed_power(vectors)).rsqrt()
    return vectors * (scale if kept is None else scale * kept)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real


def trace(matrix: Tensor) -> Tensor:
    """The real trace, as (..., 1, 1)."""
    return diagonal(matrix).sum(-1)[..., None, None]


def identity(size: int, like: Tensor) -> Tensor:
    return _identity(size, like.dtype, like=like)


@table
def _identity(size: int, dtype: torch.dtype, _: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(size, dtype=dtype, device=device)


def off_diagonal(matrix: Tensor) -> Tensor:
    return matrix * (1 - identity(matrix.shape[-1], matrix))


def unit_trace(matrix: Tensor) -> Tensor:
    return divided(matrix, nonzero(trace(matrix)))


def cholesky(matrix: Tensor, loading: Tensor | float) -> tuple[Tensor, Tensor]:
    """The lower factor of `matrix` + `loading` I, and where it failed. None does with 1e-4 of the trace or more."""
    loaded = matrix + loading * identity(matrix.shape[-1], matrix)
    upper, failed = torch.linalg.cholesky_ex(loaded.mT, upper=True)  # LAPACK's quicker half
    return upper.mT, failed


def factorise(matrix: Tensor, loading: Tensor | float) -> Tensor:
    """The `cholesky` factor for any loading.

    Should rounding defeat the loading, the factor is filled with a large number, so that a solve
    gives next to nothing instead of NaN.
    """
    factor, failed = cholesky(matrix, loading)
    fill = factor.masked_fill if factor.requires_grad else factor.masked_fill_
    return fill(failed.bool()[..., None, None], GIVE_UP)


def whiten(factor: Tensor, values: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, values, upper=False)


def invert(factor: Tensor) -> Tensor:
    """The inverse of a factor from `factorise`, which whitens by a plain product."""
    return torch.linalg.solve_triangular(factor, identity(factor.shape[-1], factor), upper=False, left=False)


def solve(factor: Tensor, values: Tensor) -> Tensor:
    """Solve with a factor from `factorise`."""
    return torch.linalg.solve_triangular(factor.mH, whiten(factor, values), upper=True)


def largest_first_eigenvectors(matrix: Tensor) -> Tensor:
    """Eigenvectors of Hermitian matrices, as columns."""
    # Batched complex64 eigh on CUDA is reported to be silently wrong from 17 x 17 up.
    safe = matrix.to(torch.complex128) if matrix.shape[-1] > 16 else matrix
    parts = [torch.linalg.eigh(part)[1] for part in safe.reshape(-1, *matrix.shape[-2:]).split(MOST_EIGH_MATRICES)]
    return torch.cat(parts).flip(-1).to(matrix.dtype).view(matrix.shape)


def take_rows(values: Tensor, rows: Tensor) -> Tensor:
    """Each item's own `rows` (..., row) of `values` (..., row, any further dimensions)."""
    inner = values.shape[rows.ndim :]
    return values.gather(rows.ndim - 1, rows.view(rows.shape + (1,) * len(inner)).expand(*rows.shape, *inner))


def principal_vector(matrix: Tensor) -> Tensor:
    """The leading eigenvector (..., n) of a covariance, by squaring, since `eigh` reads from the device."""
    size = matrix.shape[-1]
    raised = unit_trace(matrix).reshape(-1, size, size)
    for _ in range(SQUARINGS):
        raised = raised.bmm(raised)
    strongest = diagonal(raised).argmax(-1).view(-1, 1, 1)
    return unit_rows(raised.gather(-1, strongest.expand(-1, size, 1)).view(matrix.shape[:-1]))


def pack(matrix: Tensor) -> Tensor:
    """A Hermitian matrix as n * n reals, such that pack(a) . pack(b) = trace(a b)."""
    return (matrix.real + matrix.imag).flatten(-2)


def unpack(packed: Tensor, size: int) -> Tensor:
    return _hermitian(packed.unflatten(-1, (size, size)))


def _hermitian(square: Tensor) -> Tensor:
    return torch.complex(square, square.mT).mT.mul_(0.5 - 0.5j)


def real_parts(values: Tensor) -> Tensor:
    """Real and imaginary parts side by side, on which real arithmetic is quickest."""
    return torch.view_as_real(values.resolve_conj()).flatten(-2)


def from_real_parts(parts: Tensor) -> Tensor:
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


def weighted_gram(vectors: Tensor, weights: Tensor) -> Tensor:
    """The sum of w v v^H over the columns of (band, n, column), for each row w of `weights`: (band, row, n, n).

    Real part plus imaginary part determine a Hermitian matrix, and take half the arithmetic of a complex product.
    """
    if weights.shape[1] >= vectors.shape[1]:  # then the outer products are the smaller temporary
        return unpack(weights.bmm(packed_outer(vectors).mT), vectors.shape[1])
    vectors, weights = vectors.contiguous(), (weights * (1 - 1j)).contiguous()
    turned = real_parts(vectors.unsqueeze(1) * weights.unsqueeze(2))
    sums = real_parts(vectors).bmm(turned.flatten(1, 2).mT)  # the short side first, which is quicker
    return _hermitian(sums.unflatten(-1, (weights.shape[1], -1)).permute(0, 2, 3, 1))


def packed_gram(vectors: Tensor) -> Tensor:
    """pack(V V^H), by the same means."""
    return products(real_parts(vectors * (1 - 1j)), real_parts(vectors).mT).flatten(-2)


def packed_outer(vectors: Tensor) -> Tensor:
    """pack(v v^H) for each column v: (..., n, columns) to (..., n * n, columns).

    Weighted covariances and quadratic forms then become plain real matrix products.
    """
    real, imag = torch.view_as_real(vectors.resolve_conj()).movedim(-1, 0).contiguous()
    outer = real.unsqueeze(-2) * (real - imag).unsqueeze(-3)
    outer.addcmul_(imag.unsqueeze(-2), (real + imag).unsqueeze(-3))  # in place: it is the largest of all temporaries
    return outer.flatten(-3, -2)
