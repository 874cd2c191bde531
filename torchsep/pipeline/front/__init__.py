"""The stage that every pipeline begins with: check and repair the channels, and dereverberate them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.errors import InputError
from torchsep.functional.support.host import fetched
from torchsep.pipeline.base import Pipeline
from torchsep.pipeline.front.alignment import Offset, align, moved_channels, undoing
from torchsep.pipeline.front.entry import check_lengths, normalise
from torchsep.pipeline.front.health import Health, channel_signs, measure_health
from torchsep.pipeline.front.overload import repair_items
from torchsep.pipeline.front.repair import examine, repair


class Spectra(NamedTuple):
    """Both spectra are (..., channel, freq, frame), with zeros for the channels that are left out."""

    reverberant: Tensor
    dry: Tensor
    whole: Tensor | None = None  # (..., frame): false where a channel was missing, and has been estimated
    intact: Tensor | None = None  # (..., frame): false where samples were clipped or wrapped

    @property
    def searchable(self) -> Tensor:
        """Where to look for talkers: an estimated channel makes one talker sound like another."""
        return self.dry if self.whole is None else self.dry * self.whole[..., None, None, :]


class Prepared(NamedTuple):
    spectra: Spectra  # at a standard level
    gain: Tensor  # (..., 1, time): restores the input's level
    samples: int
    offsets: Mapping[tuple[int, ...], Sequence[Offset]]  # of the items whose channels were out of step

    @property
    def retimed(self) -> Tensor | None:
        """(..., channel): true where a channel was out of step. None if none was."""
        if not self.offsets:
            return None
        retimed = self.gain.new_zeros(self.spectra.dry.shape[:-2], dtype=torch.bool)
        for item, offsets in self.offsets.items():
            retimed[item][moved_channels(offsets)] = True
        return retimed


def prepare(pipeline: Pipeline, waveform: Tensor, lengths: Any, weights: Tensor | None = None) -> Prepared:
    lengths = check_lengths(waveform, lengths, pipeline.check_input)
    if pipeline.check_input:
        _check_weights(weights)
    prepared = _transformed(pipeline, waveform, lengths)
    if pipeline.mclp is None:
        return prepared
    dry = pipeline.mclp(prepared.spectra.reverberant, *(() if weights is None else (weights,)))
    return prepared._replace(spectra=prepared.spectra._replace(dry=dry))


def restore(pipeline: Pipeline, prepared: Prepared, spectrum: Tensor, references: Tensor | None = None) -> Tensor:
    """Waveforms at the input's level. Each keeps the timing that its reference microphone has in the input."""
    tracks = pipeline.stft.inverse(spectrum, prepared.samples)
    for item, offsets in prepared.offsets.items():
        if references is not None and (back := undoing(offsets, references[item][1:].tolist())):
            tracks = tracks.clone()
            tracks[item] = align(tracks[item], back, pipeline.sample_rate, range(prepared.samples))
    return tracks * prepared.gain


def _transformed(
    pipeline: Pipeline, waveform: Tensor, lengths: Tensor | None, intact: Tensor | None = None
) -> Prepared:
    """The spectra before MCLP. A batch without faults costs one read from the device.

    Overload hides other faults, so a batch is examined anew after that repair, with its `intact` frames.
    """
    normalised, gain = normalise(waveform, lengths)
    spectrum = pipeline.stft(normalised)
    prepared = Prepared(Spectra(spectrum, spectrum, intact=intact), gain, waveform.shape[-1], {})
    if not pipeline.check_input:
        return prepared
    is_overloaded, is_suspect, health = examine(pipeline, normalised, spectrum, lengths)
    if intact is None and is_overloaded.any():
        waveform, intact = repair_items(pipeline, waveform, lengths, is_overloaded)
        if intact is not None:
            del normalised, spectrum, prepared
            return _transformed(pipeline, waveform, lengths, intact)
    failed: np.ndarray | bool = False
    if is_suspect.any():
        prepared, failed = _repaired(pipeline, prepared, waveform, lengths, is_suspect)
        health = Health(*fetched(*measure_health(pipeline, prepared.spectra.reverberant)))
    if ((signs := channel_signs(pipeline, health, failed)) == 1).all():
        return prepared
    spectrum = prepared.spectra.reverberant * gain.new_tensor(signs)[..., None, None]
    return prepared._replace(spectra=prepared.spectra._replace(reverberant=spectrum, dry=spectrum))


def _repaired(
    pipeline: Pipeline, prepared: Prepared, waveform: Tensor, lengths: Tensor | None, is_suspect: np.ndarray
) -> tuple[Prepared, np.ndarray]:
    """The batch with its suspect items repaired, and the channels (..., channel) that have to be left out."""
    spectrum, gain, offsets = prepared.spectra.reverberant.clone(), prepared.gain.clone(), {}
    failed = np.zeros(waveform.shape[:-1], bool)
    whole = gain.new_ones(*waveform.shape[:-2], spectrum.shape[-1], dtype=torch.bool)
    for item in map(tuple, np.argwhere(is_suspect).tolist()):
        own = repair(pipeline, waveform[item] if lengths is None else waveform[item][:, : lengths[item]], item)
        frames = own.spectrum.shape[-1]
        spectrum[item][..., :frames], whole[item][:frames] = own.spectrum, own.whole
        gain[item], offsets[item], failed[item][own.failed] = own.gain * (gain[item] > 0), own.offsets, True
    spectra = Spectra(spectrum, spectrum, None if whole.all() else whole, prepared.spectra.intact)
    return prepared._replace(spectra=spectra, gain=gain, offsets=offsets), failed


def _check_weights(weights: Tensor | None) -> None:
    if weights is not None and not weights.is_complex() and not (weights.isfinite() & (weights >= 0)).all():
        raise InputError(
            f"weights must be finite and not negative, but they run from {weights.min():g} to {weights.max():g}"
        )
