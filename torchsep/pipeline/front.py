"""The stages that every pipeline begins with: check the channels, and dereverberate them."""

from typing import Any, NamedTuple

from torch import Tensor

from torchsep.pipeline.base import Pipeline
from torchsep.pipeline.entry import normalise
from torchsep.pipeline.health import usable_channels


class Spectra(NamedTuple):
    """Both are (..., channel, freq, frame), with zeros for the channels that are left out."""

    reverberant: Tensor
    dry: Tensor


def prepare(
    pipeline: Pipeline, waveform: Tensor, lengths: Any, weights: Tensor | None = None
) -> tuple[Spectra, Tensor]:
    """The spectra at a standard level, and the gain (..., 1, time) that restores the input's."""
    waveform, gain = normalise(waveform, lengths, pipeline.check_input)
    spectrum = pipeline.stft(waveform)
    if pipeline.check_input and not (usable := check_channels(pipeline, spectrum)).all():
        spectrum = spectrum * usable[..., None, None]
    if pipeline.mclp is None:
        return Spectra(spectrum, spectrum), gain
    return Spectra(spectrum, pipeline.mclp(spectrum) if weights is None else pipeline.mclp(spectrum, weights)), gain


def check_channels(pipeline: Pipeline, spectrum: Tensor) -> Tensor:
    return usable_channels(spectrum, pipeline.sample_rate, None if pipeline.array is None else pipeline.array.channels)
