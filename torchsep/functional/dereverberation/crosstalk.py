"""Takes out of each track what the other tracks explain of it, as a step of independent vector analysis does."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.linalg import factorise, nonzero, power, solve, trace, weighted_gram

LOADING = 1e-3
MOST_REMOVED = 0.2  # of a band's energy


def cancel_crosstalk(tracks: Tensor, weights: Tensor) -> list[Tensor]:
    """Weighted least squares on the others' present and last frames. Both tensors are (band, source, frame)."""
    count = tracks.shape[1]
    regressors = torch.cat([tracks, pad(tracks, (1, -1))], 1)
    rows = torch.arange(2 * count, device=tracks.device)
    is_other = (rows % count != rows.narrow(0, 0, count).unsqueeze(-1)).unsqueeze(-1)
    gram = weighted_gram(regressors, weights) * is_other
    pull = gram.narrow(-1, 0, count).diagonal(dim1=1, dim2=3).mT.unsqueeze(-1)
    gram = gram * is_other.mT
    leak = solve(factorise(gram, LOADING * trace(gram).clamp(min=1) / count), pull).squeeze(-1).conj() @ regressors
    # Where the beams could not tell the talkers apart, the others explain the voice itself, and it must stay.
    removed = power(leak).sum(-1, keepdim=True) / nonzero(power(tracks).sum(-1, keepdim=True))
    return [tracks - leak * (2 - 2 * removed / MOST_REMOVED).clamp(0, 1)]
