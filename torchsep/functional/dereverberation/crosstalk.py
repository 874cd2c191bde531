"""Takes out of each track what the other tracks explain of it, as a step of independent vector analysis does."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.linalg import factorise, nonzero, row_norms, solve, trace, weighted_gram
from torchsep.functional.support.tables import table

LOADING = 1e-3
MOST_REMOVED = 0.2  # of a band's energy


def cancel_crosstalk(tracks: Tensor, weights: Tensor) -> list[Tensor]:
    """Weighted least squares on the others' present and last frames. Both tensors are (band, source, frame)."""
    count = tracks.shape[1]
    regressors = torch.cat([tracks, pad(tracks, (1, -1))], 1)
    is_other = _is_other(count, like=tracks)
    gram = weighted_gram(regressors, weights) * is_other
    pull = gram.narrow(-1, 0, count).diagonal(dim1=1, dim2=3).mT.unsqueeze(-1)
    gram = gram * is_other.mT
    leak = solve(factorise(gram, LOADING * trace(gram).clamp(min=1) / count), pull).squeeze(-1).conj().bmm(regressors)
    # Where the beams could not tell the talkers apart, the others explain the voice itself, and it must stay.
    removed = row_norms(leak).square() / nonzero(row_norms(tracks).square())
    return [tracks.addcmul(leak, (2 - 2 / MOST_REMOVED * removed).clamp(0, 1), value=-1)]


@table
def _is_other(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(source, regressor, 1)."""
    return (1 - torch.eye(count, dtype=dtype, device=device)).repeat(1, 2).unsqueeze(-1)
