"""Wide-band MUSIC, as in the paper: noise subspaces band by band, summed incoherently."""

import torch
from torch import Tensor

from torchsep.functional.support.band_blocks import block_bytes, swap_bands
from torchsep.functional.support.covariance import covariance
from torchsep.functional.support.levels import channel_gains
from torchsep.functional.support.linalg import (
    diagonal,
    largest_first_eigenvectors,
    nonzero,
    pack,
    packed_outer,
    unit_trace,
    unpack,
)
from torchsep.functional.support.precision import full_precision

FRAMES_AT_ONCE = 16


@full_precision
def noise_projectors(spectrum: Tensor, num_sources: Tensor | int, *, forgetting: float | None = None) -> Tensor:
    """Projectors on the noise subspaces of (..., channel, freq, frame), for `doa_function`.

    Args:
        num_sources: the signal subspace's dimension, for all items or for each (...).
        forgetting: the paper's eta, which gives a subspace for every frame. None gives one for
            the whole recording.

    Returns:
        (..., time, freq, channel * channel): Hermitian matrices as real plus imaginary part.
    """
    overall = covariance(spectrum)
    gains = channel_gains(diagonal(overall).mT)
    live = (gains > 0).to(gains.dtype)[..., None, None, :]
    balance = (1 / nonzero(gains))[..., None, None, :]
    index = torch.arange(spectrum.shape[-3], device=spectrum.device)
    is_signal = index < (num_sources[..., None, None, None, None] if isinstance(num_sources, Tensor) else num_sources)

    def project(covariances: Tensor) -> Tensor:
        balanced = covariances * balance.unsqueeze(-1) * balance.unsqueeze(-2)
        signal = largest_first_eigenvectors(unit_trace(balanced)) * is_signal * live.unsqueeze(-1)
        return pack(torch.diag_embed(live) - signal @ signal.mH)

    if forgetting is None:
        return project(overall.unsqueeze(-4))
    projectors, running = [], spectrum.new_zeros(())
    for frames in swap_bands(spectrum).movedim(-1, -3).split(FRAMES_AT_ONCE, -3):
        covariances = []
        for outer in (frames.unsqueeze(-1) * frames.conj().unsqueeze(-2)).unbind(-4):
            running = (1 - forgetting) * outer + forgetting * running
            covariances.append(running)
        projectors.append(project(torch.stack(covariances, -4)))
    return torch.cat(projectors, -3)


@full_precision
def doa_function(projectors: Tensor, steering: Tensor) -> Tensor:
    """The paper's D: the inverse of each steering vector's energy in the noise subspaces, summed over bands.

    Args:
        projectors: from `noise_projectors`.
        steering: (..., freq, channel, direction).

    Returns:
        (..., time, direction).
    """
    channels, floor = steering.shape[-2], 1e-6 * steering.shape[-3]
    if projectors.shape[-3] == 1:
        # Outer products of the steering vectors pay only when many times share them.
        projected = unpack(projectors.squeeze(-3), channels) @ steering
        products = torch.view_as_real(projected).mul_(torch.view_as_real(steering.resolve_conj())).flatten(-4, -3)
        return 1 / products.sum(-3, keepdim=True).sum(-1).clamp(min=floor)
    bytes_per_band = 2 * steering.select(-3, 0).numel() * projectors.element_size() * channels
    step = max(1, block_bytes(steering.device) // bytes_per_band)
    energy = projectors.new_zeros(())
    for bands, vectors in zip(projectors.split(step, -2), steering.split(step, -3), strict=True):
        energy = energy + bands.flatten(-2) @ packed_outer(vectors).flatten(-3, -2)
    return 1 / energy.clamp(min=floor)
