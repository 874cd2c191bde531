"""Multichannel linear prediction: a reweighted l1 residual by Douglas-Rachford (the paper's Algorithm 1)."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.prediction import affordable_taps, past_frames, tap_mask, usable_taps
from torchsep.functional.support.band_blocks import Section, map_bands, map_sections, swap_bands
from torchsep.functional.support.levels import band_level, point_power, sounding_frames
from torchsep.functional.support.linalg import factorise, power, scale, solve, summed_power, trace
from torchsep.functional.support.precision import full_precision


@full_precision
def mclp(
    spectrum: Tensor,
    *,
    taps: int = 10,
    coefficients: int | None = None,
    delay: int = 2,
    iterations: int = 4,
    threshold: float = 0.5,
    reweight_every: int = 1,
    epsilon: float = 1.0,
    grouped: bool = True,
    tolerance: float = 0.0,
    frames_per_coefficient: float = 5.0,
    halve_taps_from: int | None = None,
    weights: Tensor | None = None,
    filters: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Remove from every channel what the past of all channels predicts.

    Args:
        spectrum: (..., channel, freq, frame).
        taps: the longest filter, in frames (the paper's L).
        coefficients: if given, the most taps times channels, which bounds the cost for any array.
        delay: frames between a target and its newest predictor (d).
        iterations: the most Douglas-Rachford steps. The relaxation (lambda) is one half.
        threshold: the soft threshold (alpha), for a band scaled to unit RMS.
        reweight_every: steps between updates of the l1 weights (M).
        epsilon: a weight is epsilon / (epsilon + magnitude).
        grouped: threshold the channels of a frame together.
        tolerance: a band stops once its residual changes by less than this share between two
            reweightings. Any value above zero reads from the device.
        frames_per_coefficient: an item's filter shortens until it has this many sounding frames
            for each coefficient.
        halve_taps_from: the band from which filters are half as long; high bands decay sooner.
        weights: (..., channel or 1, freq, frame), factors on the l1 weights.
        filters: a start, as returned by an earlier call.

    Returns:
        The residual, shaped like `spectrum`, and the filters (..., freq, reference, tap, channel):
        residual[r, t] = spectrum[r, t] - sum of filters[r, l, c] * spectrum[c, t - delay - l].
    """
    channels, bands, frames = spectrum.shape[-3:]
    taps = affordable_taps(taps, coefficients, channels)
    powers = point_power(spectrum)
    sounding = sounding_frames(powers)
    level = (band_level(powers, sounding) / channels).sqrt()
    longest, own_taps = usable_taps(sounding, channels, taps, frames_per_coefficient)
    limits = threshold * (sounding if weights is None else sounding * weights)
    inputs = [swap_bands(x) for x in (spectrum, level, sounding, limits)] + [tap_mask(own_taps, longest, channels)]
    if filters is not None:
        inputs.append(_as_rows(filters.to(spectrum.dtype), longest))

    def section(count: int, length: int) -> Section:
        solver = partial(
            _douglas_rachford,
            taps=length,
            longest=longest,
            delay=delay,
            iterations=iterations,
            reweight_every=reweight_every,
            epsilon=epsilon,
            grouped=grouped,
            tolerance=tolerance,
        )
        return Section(count, solver, channels * ((length + delay + 6) * frames + 3 * channels * length**2))

    low = bands if halve_taps_from is None else min(halve_taps_from, bands)
    residual, rows = map_sections(
        [section(low, longest), section(bands - low, min(longest, max(1, taps // 2)))], inputs
    )
    return swap_bands(residual), rows.unflatten(-1, (longest, channels)).flip(-2)


def apply_filters(spectrum: Tensor, filters: Tensor, delay: int) -> Tensor:
    """The residual that `filters` from `mclp` leave of `spectrum`."""
    taps = filters.shape[-2]

    def subtract(bands: Tensor, rows: Tensor) -> list[Tensor]:
        return [torch.baddbmm(bands, rows, past_frames(bands, taps, delay), alpha=-1)]

    size = spectrum.shape[-3] * spectrum.shape[-1] * (taps + 2)
    return swap_bands(map_bands(subtract, [swap_bands(spectrum), _as_rows(filters, taps)], values_per_band=size)[0])


def _as_rows(filters: Tensor, taps: int) -> Tensor:
    """Filters cut or padded to `taps`, in the order of `past_frames`."""
    return pad(filters, (0, 0, 0, taps - filters.shape[-2])).flip(-2).flatten(-2)


def _douglas_rachford(
    bands: Tensor,
    level: Tensor,
    sounding: Tensor,
    limits: Tensor,
    used: Tensor,
    start: Tensor | None = None,
    *,
    taps: int,
    longest: int,
    delay: int,
    iterations: int,
    reweight_every: int,
    epsilon: float,
    grouped: bool,
    tolerance: float,
) -> tuple[Tensor, Tensor]:
    """Algorithm 1 on (band, channel, frame), in terms of the part of z that the threshold removes.

    With `clipped` = z - soft(z), a step adds (I + X^H X)^-1 X^H (2 clipped - previous clipped) to the
    filters, and z becomes residual + clipped. Working in increments keeps float32 accurate.
    """
    channels = bands.shape[1]
    residual = scale(bands, 1 / level)
    lags = past_frames(residual, taps + delay, 0)
    past = lags.narrow(1, 0, taps * channels)
    correlations = lags @ residual.mH.resolve_conj()
    unused = (longest - taps) * channels
    used = used.narrow(1, unused, taps * channels)
    gram = scale(_gram(correlations, residual, sounding, taps, delay), used * used.mT)
    factor = factorise(gram, (2e-6 * trace(gram)).clamp(min=1))  # the paper's I, unless rounding would drown it

    def magnitude(values: Tensor) -> Tensor:
        return ((summed_power(values) / channels if grouped else power(values)) + 1e-12).sqrt()

    reweighted = limits
    if start is None:
        filters = residual.new_zeros(len(bands), channels, taps * channels)
        clipped, pull = torch.zeros_like(residual), correlations.narrow(1, 0, taps * channels)
    else:
        filters = start.narrow(-1, unused, taps * channels) * used.mT
        residual = torch.baddbmm(residual, filters, past, alpha=-1)
        size = magnitude(residual)
        reweighted = limits * epsilon / (epsilon + size)
        clipped = scale(residual, (reweighted / size).clamp(max=1))
        pull = past @ clipped.mH.resolve_conj()

    checked = residual
    for done in range(1, iterations + 1):
        step = solve(factor, pull * used).mH.resolve_conj()
        filters = filters + step
        in_place = not (step.requires_grad or tolerance)
        residual = (residual.baddbmm_ if in_place else residual.baddbmm)(step, past, alpha=-1)
        if done == iterations:
            break
        z = residual + clipped
        size = magnitude(z)
        if done % reweight_every == 0:
            reweighted = limits * epsilon / (epsilon + (size - reweighted).clamp(min=0))
            if tolerance > 0:
                # A settled band takes no more steps, whichever bands share its block.
                change, energy = ((summed_power(x) * sounding).sum(-1, True) for x in (residual - checked, residual))
                used, checked = used * (change > tolerance**2 * energy), residual
                if not used.any():
                    break
        previous, clipped = clipped, scale(z, (reweighted / size).clamp(max=1))
        pull = -(past @ torch.sub(previous, clipped, alpha=2).conj_physical_().mT)
    return scale(residual, level * sounding), pad(filters, (unused, 0))


def _gram(correlations: Tensor, bands: Tensor, sounding: Tensor, taps: int, delay: int) -> Tensor:
    """X^H X from its first block row: block Toeplitz, less the rows that lie past an item's last frame."""
    count, channels, frames = bands.shape
    blocks = correlations.unflatten(1, (-1, channels)).narrow(1, delay, taps)  # lags taps - 1 down to 0
    strip = torch.cat([blocks.mH, blocks.narrow(1, 0, taps - 1).flip(1)], 1).transpose(1, 2).flatten(2)
    toeplitz = torch.cat([strip.narrow(2, (taps - 1 - row) * channels, taps * channels) for row in range(taps)], 1)

    reach = taps + delay - 1
    end = (sounding * torch.arange(1, frames + 1, device=bands.device)).amax(-1, keepdim=True).long()
    last = end + torch.arange(-reach, 0, device=bands.device)
    tail = bands.gather(-1, last.clamp(min=0).expand(count, channels, reach)) * (last >= 0)
    beyond = past_frames(pad(tail, (0, reach)), taps, delay).narrow(-1, reach, reach)
    return torch.baddbmm(toeplitz, beyond, beyond.mH.resolve_conj(), alpha=-1)
