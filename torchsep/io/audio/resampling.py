"""torchaudio's resampler, on a signal that arrives in blocks."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchsep.errors import InputError, MissingPackage

FILTER_WIDTH = 32  # zero crossings; torchaudio's default of 6 lets aliases through


def resample(waveform: Tensor, from_rate: int, to_rate: int) -> Tensor:
    if from_rate == to_rate:
        return waveform
    if math.lcm(from_rate, to_rate) // math.gcd(from_rate, to_rate) > 10**7:
        raise InputError(f"cannot resample {from_rate} Hz to {to_rate} Hz: choose a rate with a simpler ratio")
    try:
        import torchaudio
    except (ImportError, OSError, RuntimeError) as error:
        raise MissingPackage(
            f"resampling needs a torchaudio that matches your torch, and this one fails: {error}"
        ) from None
    return torchaudio.functional.resample(waveform, from_rate, to_rate, lowpass_filter_width=FILTER_WIDTH)


def resample_blocks(blocks: Iterable[Tensor], from_rate: int, to_rate: int) -> Iterator[Tensor]:
    """The same samples as `resample` gives for the joined blocks."""
    if from_rate == to_rate:
        yield from blocks
        return
    # Pieces begin where the two sample grids meet, and overlap by more than the filter reaches.
    period = from_rate // math.gcd(from_rate, to_rate)
    margin = period * math.ceil(2 * FILTER_WIDTH * max(1, from_rate / to_rate) / period)
    held, done = None, 0
    for block in blocks:
        held = block if held is None else torch.cat([held, block], -1)
        settled = (held.shape[-1] - margin) // period * period
        if settled > max(done, margin):
            yield resample(held, from_rate, to_rate)[..., done * to_rate // from_rate : settled * to_rate // from_rate]
            held, done = held[..., settled - margin :], margin
    if held is not None:
        yield resample(held, from_rate, to_rate)[..., done * to_rate // from_rate :]
