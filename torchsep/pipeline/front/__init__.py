"""The stage that every pipeline begins with: check and repair the channels, and dereverberate them."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.channels.joint_stereo import collapsed_points
from torchsep.channels.offsets import Offsets, align
from torchsep.errors import InputError
from torchsep.functional.dereverberation.prediction import Factors
from torchsep.functional.support.host import fetched, sent
from torchsep.nn.dereverberation import sharing
from torchsep.pipeline.base import Pipeline
from torchsep.pipeline.entry import check_lengths, normalise, without_padding
from torchsep.pipeline.front.alignment import acoustic_s
from torchsep.pipeline.front.health import Health, channel_signs, isolated_channels, measure_health
from torchsep.pipeline.front.repair import Findings, examine, repair
from torchsep.pipeline.notices import standing_for


class Spectra(NamedTuple):
    """Both spectra are (..., channel, freq, frame), with zeros for the channels that are left out."""

    reverberant: Tensor
    dry: Tensor
    whole: Tensor | None = None  # (..., frame): false where a channel was missing, and has been estimated
    intact: Tensor | None = None  # (..., frame): false where samples were clipped or wrapped
    factors: Factors | None = None  # MCLP's, of these very frames
    isolated: Tensor | None = None  # (..., channel): it holds a voice, and shares nothing with the others

    @property
    def reliable(self) -> Tensor | None:
        """The frames that are both whole and intact, by which alone beams are steered. None for all."""
        if self.whole is None or self.intact is None:
            return self.intact if self.whole is None else self.whole
        return self.whole & self.intact

    @property
    def searchable(self) -> Tensor:
        """Where to look for talkers: a channel that we estimated, or a codec made up, puts them in false places."""
        dry = self.dry if self.whole is None else self.dry * self.whole[..., None, None, :]
        return dry * ~collapsed_points(self.reverberant) if dry.shape[-3] == 2 else dry


class Prepared(NamedTuple):
    spectra: Spectra  # at a standard level
    gain: Tensor  # (..., 1, time): restores the input's level
    samples: int
    offsets: Offsets | None = None  # if any channel was out of step

    @property
    def retimed(self) -> Tensor | None:
        return None if self.offsets is None else sent(self.offsets.moved, self.gain)


def prepare(pipeline: Pipeline, waveform: Tensor, lengths: Any, weights: Tensor | None = None) -> Prepared:
    lengths = check_lengths(waveform, lengths, pipeline.check_input)
    if pipeline.check_input:
        _check_weights(weights)
    prepared = _transformed(pipeline, without_padding(waveform, lengths), lengths)
    if pipeline.mclp is None:
        return prepared
    mclp, spectrum, factors = pipeline.mclp, prepared.spectra.reverberant, Factors()
    # A caller's weights may leave most frames out, and factors of the rest would not serve another prediction.
    dry = mclp(spectrum, **sharing(mclp, factors)) if weights is None else mclp(spectrum, weights)
    return prepared._replace(spectra=prepared.spectra._replace(dry=dry, factors=factors))


def restore(pipeline: Pipeline, prepared: Prepared, spectrum: Tensor, references: Tensor | None = None) -> Tensor:
    """Waveforms at the input's level. Each keeps the timing that its reference microphone has in the input."""
    tracks = pipeline.stft.inverse(spectrum, prepared.samples) * prepared.gain
    if prepared.offsets is None or references is None:
        return tracks
    back = prepared.offsets.undoing(*fetched(references[..., 1:]))
    return align(tracks, back, range(prepared.samples)) * prepared.gain.sign()


def _transformed(pipeline: Pipeline, waveform: Tensor, lengths: Tensor | None) -> Prepared:
    """The spectra before MCLP. A batch without faults costs one read from the device."""
    normalised, gain = normalise(waveform, lengths)
    spectrum = pipeline.stft(normalised)
    prepared = Prepared(Spectra(spectrum, spectrum), gain, waveform.shape[-1])
    if not pipeline.check_input:
        return prepared
    findings = examine(pipeline, waveform, normalised, spectrum, lengths)
    health, failed = findings.health, np.zeros(waveform.shape[:-1], bool)
    if (repaired := _repaired(pipeline, prepared, waveform, lengths, findings)) is not None:
        prepared, failed = repaired
        health = Health(*fetched(*measure_health(pipeline, prepared.spectra.reverberant)))
    spectrum = prepared.spectra.reverberant
    if ((signs := channel_signs(pipeline, health, failed)) != 1).any():
        spectrum = spectrum * gain.new_tensor(signs)[..., None, None]
    spectra = prepared.spectra._replace(reverberant=spectrum, dry=spectrum, isolated=isolated_channels(health, gain))
    return prepared._replace(spectra=spectra)


def _repaired(
    pipeline: Pipeline, prepared: Prepared, waveform: Tensor, lengths: Tensor | None, findings: Findings
) -> tuple[Prepared, np.ndarray] | None:
    """The batch with its suspect items repaired, and the channels (..., channel) to leave out. None if all is well."""
    if not (is_suspect := findings.seems_overloaded | findings.seems_faulty).any():
        return None
    items, samples = torch.as_tensor(is_suspect), prepared.samples
    lengths = torch.full(items.shape, samples, device=waveform.device) if lengths is None else lengths
    with standing_for(np.argwhere(is_suspect).tolist()):
        seems_faulty = findings.seems_faulty[is_suspect]
        longest_s = acoustic_s(pipeline, sent(findings.health.is_own > 0, waveform), items)
        own = repair(pipeline, waveform[items], lengths[items], seems_faulty, longest_s)
    if own is None:
        return None

    def placed(values: Tensor, others: Tensor) -> Tensor:
        others = others.clone()
        others[items] = values
        return others

    spectrum = placed(own.spectrum, prepared.spectra.reverberant)
    every = spectrum.new_ones(*items.shape, spectrum.shape[-1], dtype=torch.bool)
    whole, intact = (None if frames is None else placed(frames, every) for frames in (own.whole, own.intact))
    gain = placed(own.gain, prepared.gain.expand(*items.shape, 1, samples))
    offsets, failed = Offsets.none(waveform.shape[:-1]), np.zeros(waveform.shape[:-1], bool)
    for field, values in zip((*offsets, failed), (*own.offsets, own.failed), strict=True):
        field[is_suspect] = values
    spectra = Spectra(spectrum, spectrum, whole, intact)
    return Prepared(spectra, gain, samples, offsets if offsets.moved.any() else None), failed


def _check_weights(weights: Tensor | None) -> None:
    if weights is not None and not weights.is_complex() and not (weights.isfinite() & (weights >= 0)).all():
        raise InputError(
            f"weights must be finite and not negative, but they run from {weights.min():g} to {weights.max():g}"
        )
