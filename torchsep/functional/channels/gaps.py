"""Fills the stretches in which some channels hold nothing, as when one device started late or stopped early."""

from torch import Tensor
from torch.nn.functional import max_pool1d

from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.linalg import factorise, solve, unit_columns, unit_trace
from torchsep.functional.support.precision import full_precision

EDGE_FRAMES = 3  # those whose windows reach into a gap
MOST_KINDS = 16
LOADING = 1e-4


@full_precision
def fill_gaps(spectrum: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate the missing frames of (channel, freq, frame) from the other channels, band by band.

    Left empty, they would upset every beam. Also returns which frames (frame,) were whole.
    """
    heard = spectrum.detach().narrow(1, spectrum.shape[1] // 8, 1).squeeze(1) != 0
    missing = ~heard & heard.any(0) & heard.any(1, keepdim=True)
    untouched = spectrum, heard.new_ones(heard.shape[-1])
    if not missing.any():
        return untouched
    missing = max_pool1d(missing.float(), 2 * EDGE_FRAMES + 1, 1, EDGE_FRAMES) > 0
    bands, whole = swap_bands(spectrum), ~missing.any(0)
    kinds = missing[:, ~whole].unique(dim=1).T
    if len(kinds) > MOST_KINDS or whole.float().mean() < 0.5:
        return untouched
    units = unit_columns(bands[..., whole])
    covariance, filled = unit_trace(units @ units.mH), bands.clone()
    for gone in kinds:
        frames = (missing == gone.unsqueeze(-1)).all(0)
        filters = solve(factorise(covariance[:, ~gone][..., ~gone], LOADING), covariance[:, ~gone][..., gone]).mH
        filled[:, gone.unsqueeze(-1) & frames] = (filters @ bands[..., frames][:, ~gone]).flatten(1)
    return swap_bands(filled), whole
