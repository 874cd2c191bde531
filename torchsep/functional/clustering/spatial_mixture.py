"""A complex angular central Gaussian mixture (Ito, Araki and Nakatani), which gives each source a mask.

Each class k has a spatial covariance B, and a prior that changes with time. For a point's unit vector y in N channels:

    distance = y^H B^-1 y
    share    = prior / (det B distance^N), scaled to add up to one over the classes
    B        = the sum over frames of share / distance y y^H

Tensors of classes are (..., band, class, frame). The last class is the noise.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.clustering.subsample import WhitenedPoints
from torchsep.functional.support.band_blocks import across_bands, map_bands, swap_bands
from torchsep.functional.support.levels import point_power, some_bands, sounding_frames
from torchsep.functional.support.linalg import (
    cholesky,
    diagonal,
    factorise,
    invert,
    nonzero,
    pack,
    packed_outer,
    power,
    products,
    summed_power,
    unit_columns,
    unit_rows,
    unit_trace,
    unpack,
)
from torchsep.functional.support.precision import full_precision
from torchsep.functional.support.smoothing import moving_average
from torchsep.functional.support.tables import table

NEIGHBOURING_BANDS, SUBSAMPLE_NEIGHBOURS = 65, 33
KNOT_BANDS = 8
NEVER = -1e4  # as a log prior, it keeps an empty class empty
PRIOR_FLOOR, SUBSAMPLE_PRIOR_FLOOR = 1e-4, 0.003
LOADING = 1e-4
FIRST_MASKS_SHARE = 0.9
REMOVED_IS_NOISE = 0.25  # the share of what the post-filter takes off that a first mask leaves to the noise
STEERING_ERROR, ECHOES = 0.01, 0.03  # of a direct path's power: at each microphone by itself, and from everywhere


class _Points(NamedTuple):
    """The fields of `WhitenedPoints` that the model needs."""

    outer: Tensor
    live: Tensor
    rank: Tensor


class _Guidance(NamedTuple):
    """What one step is told of the classes."""

    log_prior: Tensor
    weights: Tensor  # how much each point counts in each class's covariance
    loading: Tensor | float = LOADING


def _fit(points: WhitenedPoints | _Points, shares: Tensor, steps: int, guide: Callable[[Tensor], _Guidance]) -> Tensor:
    """Expectation maximisation, from a first guess at the classes' `shares`. `guide` is given the latest ones."""
    distance = None
    for _ in range(steps):
        log_prior, weights, loading = guide(shares)
        weights = weights if distance is None else weights / distance
        covariances = unpack(products(weights, points.outer.mT), points.live.shape[-2])
        shares, distance = _assign(points, cholesky(unit_trace(covariances), loading)[0], log_prior)
    return shares


def _assign(points: WhitenedPoints | _Points, factor: Tensor, log_prior: Tensor) -> tuple[Tensor, Tensor]:
    """Each class's share of each point, and its distance from it. `factor` is of the classes' covariances."""
    inverse_factor = invert(factor)
    distance = products(pack(products(inverse_factor.mH, inverse_factor)), points.outer).clamp_(min=1e-3)
    # A dead channel holds only the loading, and in the determinant it would favour the class that has the least.
    log_determinant = 2 * products(diagonal(factor).log(), points.live)
    scores = log_prior - points.rank * distance.log()
    scores -= log_determinant
    shares = scores.softmax(-2)
    return torch.threshold(shares, 1e-12, 0.0), distance  # denormal numbers would be very slow


@full_precision
def spatial_mixture(spectrum: Tensor, masks: Tensor, *, rounds: int = 3, iterations: int = 3) -> Tensor:
    """Refine `masks` (..., source, freq, frame) by expectation maximisation.

    What the masks leave of one is a class for noise. A point's prior is the mean of its class over
    all bands and over nearby ones, which keeps every band's classes in the same order. The priors are
    renewed `rounds` times; in between, each band takes `iterations` steps by itself.
    """
    channels, _, frames = spectrum.shape[-3:]
    sounding = sounding_frames(point_power(some_bands(spectrum)))

    def fit_bands(bands: Tensor, shares: Tensor, log_prior: Tensor, sounding: Tensor) -> list[Tensor]:
        overall = unit_trace(bands @ bands.mH)
        live = diagonal(overall).detach().sign().unsqueeze(-1)
        # The model ignores any linear map of the channels, and white data keeps its quadratic forms accurate.
        white = invert(factorise(overall, 1e-6)) @ bands
        points = _Points(packed_outer(unit_columns(white, sounding)), live, live.sum(-2, keepdim=True))
        return [_fit(points, shares, iterations, partial(_Guidance, log_prior)) * sounding]

    classes = _with_noise(masks, sounding, -3)
    for _ in range(rounds):
        inputs = [swap_bands(x) for x in (spectrum, classes, _log_prior(classes), sounding)]
        classes = swap_bands(map_bands(fit_bands, inputs, values_per_band=channels * (channels + 4) * frames // 2)[0])
    return classes.narrow(-3, 0, masks.shape[-3])


@full_precision
def subsample_mixture(points: WhitenedPoints, masks: Tensor, steps: int) -> Tensor:
    """The same model on points that are at hand already, with its priors renewed at every step.

    It has to find its way from poor masks. So sources are fitted to audible points alone, one with few of them is
    loaded lest it fit just those, and no prior rules a class out.
    """
    classes = _with_noise(swap_bands(masks), points.sounding, -2)
    counted, empty = pad(points.loudness.expand_as(swap_bands(masks)), (0, 0, 0, 1), value=1.0), _is_empty(classes)

    def guide(shares: Tensor) -> _Guidance:
        audible = shares * points.loudness
        loading = 1 / audible.sum(-1)[..., None, None].clamp(1, 1 / LOADING)
        return _Guidance(_smooth_log_prior(audible, empty), shares * counted, loading)

    return _sources(_fit(points, classes, steps, guide), points)


@full_precision
def guided_mixture(points: WhitenedPoints, activity: Tensor, steps: int, masks: Tensor | None = None) -> Tensor:
    """The same model with `activity` (..., source, frame) as its prior. The class for noise is always active.

    Activity cannot tell apart those who speak at just the same times, but first `masks` can.
    """
    prior = pad(activity, (0, 0, 0, 1), value=1.0).unsqueeze(-3)
    prior = prior / prior.sum(-2, keepdim=True)
    log_prior = torch.where(prior > 0, (prior + PRIOR_FLOOR**2).log(), NEVER)
    classes = (prior * points.sounding).expand(*points.power.shape[:-2], -1, -1)
    if masks is not None:
        classes = torch.lerp(classes, _with_noise(swap_bands(masks), points.sounding, -2), FIRST_MASKS_SHARE)
    return _sources(_fit(points, classes, steps, partial(_Guidance, log_prior)), points)


def initial_masks(linear: Tensor, filtered: Tensor) -> Tensor:
    """Each talker's share of each point, from the outputs before and after the post-filter."""
    kept = power(filtered)
    talkers = kept.detach().amax((-2, -1), keepdim=True).sign().sum(-3, keepdim=True).clamp(min=1)
    total = kept.sum(-3, keepdim=True)
    removed = summed_power(swap_bands(linear)).transpose(-3, -2) - total
    return kept / nonzero(total + REMOVED_IS_NOISE * removed / talkers)


@full_precision
def direct_path_masks(points: WhitenedPoints, masks: Tensor, steering: Tensor, confidence: Tensor) -> Tensor:
    """Deal out anew what `masks` hold, as if each source were its `steering` vector (..., band, source, channel).

    The prior is who has been speaking when, which keeps apart those whom their direct paths cannot tell apart.
    """
    audible = swap_bands(masks) * points.loudness
    log_prior = _smooth_log_prior(audible, _is_empty(audible), confidence[..., None, :, None])
    shares = _assign(points, _steered_factor(points, steering), log_prior / 2)[0]
    return swap_bands(shares) * masks.sum(-3, keepdim=True)


@full_precision
def steered_shares(points: WhitenedPoints, steering: Tensor) -> Tensor:
    """Masks from steering vectors alone. A point that fits none of them better than the background is nobody's."""
    factor = _steered_factor(points, pad(steering, (0, 0, 0, 1)))
    audible = _assign(points, factor, points.quiet.new_zeros(()))[0] * points.loudness
    shares = _assign(points, factor, _smooth_log_prior(audible, _is_empty(audible)))[0]
    return _sources(shares, points)


def _steered_factor(points: WhitenedPoints, steering: Tensor) -> Tensor:
    """Of the covariances of sources that are their `steering` vectors. A vector of zeros gives the background's."""
    waves = products(unit_rows(steering.contiguous()), points.whitening.mT).unsqueeze(-1)
    errors = products(points.whitening, points.whitening.mH).unsqueeze(-3)
    covariances = waves * waves.mH + errors * (STEERING_ERROR / steering.shape[-1] * waves.any(-2, True))
    return cholesky(unit_trace(covariances), ECHOES)[0]


def _is_empty(classes: Tensor) -> Tensor:
    """Of (..., band, class, frame): (..., 1, class, 1)."""
    return classes.detach().amax((-3, -1), keepdim=True) == 0


def _smooth_log_prior(classes: Tensor, empty: Tensor, factors: Tensor | None = None) -> Tensor:
    """Of (..., band, class, frame), up to what all classes share. It is smooth, so a few knots hold it."""
    pooling, interpolation = _knots(classes.shape[-3], like=classes)
    pooled = across_bands(pooling, classes)
    prior = nonzero(pooled + SUBSAMPLE_PRIOR_FLOOR * pooled.sum(-2, keepdim=True))
    return across_bands(interpolation, (prior if factors is None else prior * factors).log() + NEVER * empty)


@table
def _knots(count: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """From so many bands to the knots, and back."""
    knots = torch.arange(0, count + KNOT_BANDS, KNOT_BANDS, device=device)
    apart = (knots.unsqueeze(-1) - torch.arange(count, dtype=dtype, device=device)).abs()
    pooling = (apart <= SUBSAMPLE_NEIGHBOURS // 2).to(dtype) / SUBSAMPLE_NEIGHBOURS + 1 / count
    return pooling, (1 - apart / KNOT_BANDS).clamp(min=0).mT


def _with_noise(masks: Tensor, sounding: Tensor, dim: int) -> Tensor:
    return torch.cat([masks, (1 - masks.sum(dim, keepdim=True)).relu()], dim) * sounding


def _sources(classes: Tensor, points: WhitenedPoints) -> Tensor:
    """The masks (..., source, band, frame) of all classes but the last, which is the noise."""
    return swap_bands(classes.narrow(-2, 0, classes.shape[-2] - 1) * points.sounding)


def _log_prior(classes: Tensor) -> Tensor:
    prior = classes.mean(-2, keepdim=True) + moving_average(classes, NEIGHBOURING_BANDS, -2)
    return (prior + 2 * PRIOR_FLOOR).log() + NEVER * swap_bands(_is_empty(swap_bands(classes)))
