"""A complex angular central Gaussian mixture (Ito, Araki and Nakatani) that sharpens given masks."""

from functools import partial

import torch
from torch import Tensor

from torchsep.functional.band_blocks import map_bands, swap_bands
from torchsep.functional.levels import point_power, sounding_frames
from torchsep.functional.linalg import (
    diagonal,
    factorise,
    identity,
    nonzero,
    pack,
    packed_outer,
    power,
    scale,
    summed_power,
    unit_trace,
    unpack,
    whiten,
)
from torchsep.functional.precision import full_precision
from torchsep.functional.smoothing import moving_average

NEIGHBOURING_BANDS = 65
PRIOR_FLOOR = 1e-4


def initial_masks(linear: Tensor, filtered: Tensor) -> Tensor:
    """Each talker's share of each point, from the outputs before and after the post-filter."""
    kept = power(filtered)
    present = (kept.amax((-2, -1), keepdim=True) > 0).sum(-3, keepdim=True).clamp(min=1)
    noise = (power(linear) - kept).sum(-3, keepdim=True) / (4 * present)
    return kept / nonzero(kept.sum(-3, keepdim=True) + noise)


@full_precision
def spatial_mixture(spectrum: Tensor, masks: Tensor, *, rounds: int = 3, iterations: int = 3) -> Tensor:
    """Refine `masks` (..., source, freq, frame) by expectation maximisation.

    What the masks leave of one is a class for noise. A point's prior is the mean of its class over
    all bands and over nearby ones, which keeps every band's classes in the same order. The priors are
    renewed `rounds` times; in between, each band takes `iterations` steps by itself.
    """
    channels, _, frames = spectrum.shape[-3:]
    sounding = sounding_frames(point_power(spectrum))
    classes = torch.cat([masks, (1 - masks.sum(-3, keepdim=True)).clamp(min=0)], -3) * sounding
    present = classes.amax((-2, -1), keepdim=True) > 0
    for _ in range(rounds):
        prior = classes.mean(-2, keepdim=True) + moving_average(classes, NEIGHBOURING_BANDS, -2)
        log_prior = torch.where(present, (prior + 2 * PRIOR_FLOOR).log(), -1e4)
        inputs = [swap_bands(x) for x in (spectrum, classes, log_prior, sounding)]
        fit = partial(_fit_bands, iterations=iterations)
        classes = swap_bands(map_bands(fit, inputs, values_per_band=channels * (channels + 4) * frames // 2)[0])
    return classes.narrow(-3, 0, masks.shape[-3])


def _fit_bands(bands: Tensor, masks: Tensor, log_prior: Tensor, sounding: Tensor, iterations: int) -> list[Tensor]:
    channels = bands.shape[1]
    eye = identity(channels, bands)
    overall = unit_trace(bands @ bands.mH.resolve_conj())
    live = (diagonal(overall) > 0).sum(-1).view(-1, 1, 1)
    # The model ignores any linear map of the channels, and white data keeps its quadratic forms accurate.
    white = whiten(factorise(overall, 1e-6), eye) @ bands
    outer = packed_outer(scale(white, nonzero(summed_power(white)).rsqrt()))
    weights = masks
    for _ in range(iterations):
        factor = factorise(unit_trace(unpack(weights @ outer.mT, channels)), 1e-4)
        inverse_factor = whiten(factor, eye)
        distance = (pack(inverse_factor.mH @ inverse_factor) @ outer).clamp(min=1e-3)
        log_determinant = 2 * diagonal(factor).log().sum(-1, keepdim=True)
        score = log_prior - log_determinant - live * distance.log()
        masks = _softmax(score) * sounding
        weights = masks / distance
    return [masks]


def _softmax(score: Tensor) -> Tensor:
    """Over dimension 1. Vanishing shares become exact zeros, as denormal numbers are very slow."""
    relative = score - score.detach().amax(1, keepdim=True)
    shares = (relative.clamp(min=-30).exp() - 1e-12).clamp(min=0)
    return shares / shares.sum(1, keepdim=True)
