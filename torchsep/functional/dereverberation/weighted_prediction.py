"""A second prediction pass for each talker, by least squares weighted with that talker's own power."""

import torch
from torch import Tensor

from torchsep.functional.dereverberation.prediction import affordable_taps, past_frames, usable_taps
from torchsep.functional.support.band_blocks import map_bands, swap_bands
from torchsep.functional.support.levels import band_level, inverse_power_weights, point_power, sounding_frames
from torchsep.functional.support.linalg import divided, factorise, solve, trace
from torchsep.functional.support.precision import full_precision
from torchsep.functional.support.smoothing import moving_average

POWER_FLOOR = 1e-2
LOADING = 1e-5
PRESENCE_FRAMES = 63


@full_precision
def weighted_prediction(
    spectrum: Tensor,
    source_power: Tensor,
    *,
    taps: int = 10,
    coefficients: int | None = None,
    delay: int = 2,
    frames_per_coefficient: float = 5.0,
) -> Tensor:
    """Dereverberate all channels once for each talker.

    A filter fitted mostly where one talker is quiet cannot cancel that talker's direct sound, which
    one filter for all talkers does to each of them a little.

    Args:
        spectrum: the reverberant input, (..., channel, freq, frame).
        source_power: each talker's estimated power, (..., source, freq, frame).
        taps, coefficients, delay, frames_per_coefficient: as in `mclp`.

    Returns:
        (..., source, channel, freq, frame).
    """
    channels, _, frames = spectrum.shape[-3:]
    taps = affordable_taps(taps, coefficients, channels)
    powers = point_power(spectrum)
    sounding = sounding_frames(powers)
    length, used = usable_taps(sounding, channels, taps, frames_per_coefficient)
    size = length * channels

    def predict(bands: Tensor, weights: Tensor, level: Tensor, sounding: Tensor, used: Tensor) -> list[Tensor]:
        bands = divided(bands, level)
        past = past_frames(bands, length, delay)
        conjugate = torch.cat([past, bands], 1).conj().resolve_conj()
        filters = []
        for weight in weights.split(1, dim=1):
            weighted = (conjugate * weight).mT
            gram, pull = (past @ weighted).split([size, channels], -1)
            gram = gram * (used * used.mT)
            loading = LOADING * (trace(gram) / used.sum(1, keepdim=True).clamp(min=1)).clamp(min=1)
            filters.append(solve(factorise(gram, loading), pull * used).mH)
        late = (torch.cat(filters, 1) @ past).unflatten(1, (-1, channels))
        return [(bands.unsqueeze(1) - late) * (level * sounding).unsqueeze(1)]

    weights = inverse_power_weights(source_power, sounding_frames(source_power), POWER_FLOOR) * presence(
        source_power, sounding
    )
    inputs = [*(swap_bands(x) for x in (spectrum, weights, band_level(powers, sounding).sqrt(), sounding)), used]
    return map_bands(predict, inputs, values_per_band=2 * size * (frames + size))[0].movedim(-4, -2)


def presence(source_power: Tensor, sounding: Tensor) -> Tensor:
    """Small in a talker's long pauses, where a filter would learn only the other talkers' reverberation."""
    loudness = moving_average(source_power.sum(-2, keepdim=True), PRESENCE_FRAMES, -1) * sounding
    return (loudness / (0.3 * band_level(loudness, sounding))).clamp(0.02, 1) * sounding
