"""The stage that looks for a recorder's faults, and repairs them. Each kind of fault has its file in `channels`.

`inspect` measures a whole batch in one read from the device. `repair` then takes the items that show any sign of a
fault, all together, so a healthy item is never touched.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.channels.alignment import (
    EXCERPT_S,
    SHORTEST_S,
    acoustic_s,
    find_offsets,
    measure_steps,
    seems_out_of_step,
    take_excerpts,
)
from torchsep.channels.change_signs import Signs
from torchsep.channels.changes import Change, change_findings, failed_within, measure_changes, mended, watched
from torchsep.channels.gaps import fill_gaps, in_gap, run_peaks
from torchsep.channels.health import Health, channel_signs, isolated_channels, measure_health, own_voices
from torchsep.channels.offsets import Offsets, align
from torchsep.channels.overload import intact_frames, measure_overload, repair_overload, seems_overloaded
from torchsep.findings import Finding, in_batch
from torchsep.functional.stft import pad_to_frames
from torchsep.functional.support.host import fetched, fetched_groups, sent
from torchsep.nn import protocols
from torchsep.pipeline.entry import without_padding
from torchsep.pipeline.front import Prepared, Spectra, normalise


class Known(NamedTuple):
    """What the survey of a long recording tells about its windows, whose timing it has settled."""

    is_own: Tensor | bool  # (channel): it holds a voice of its own somewhere
    left_out: np.ndarray  # (window, channel): it has been zeroed, and has its finding


class Symptoms(NamedTuple):
    overloaded: np.ndarray  # (...)
    faulty: np.ndarray  # (...): in any other way that has a repair
    health: Health


class Repaired(NamedTuple):
    spectrum: Tensor  # (item, channel, freq, frame)
    gain: Tensor
    whole: Tensor | None  # as in `Spectra`
    intact: Tensor | None
    failed: np.ndarray  # (item, channel): true where a channel has to be left out
    offsets: Offsets
    findings: list[Finding]


@dataclass(frozen=True)
class Inspection:
    stft: protocols.STFT
    sample_rate: int
    positions: Tensor | None  # (microphone, 3) or (..., microphone, 3), with an array
    for_talkers: bool  # dereverberation alone keeps every channel where it is, and needs no two that differ
    known: Known | None = None

    def __call__(self, prepared: Prepared, waveform: Tensor, normalised: Tensor, lengths: Tensor | None) -> Prepared:
        """`prepared`, which was made of these waveforms, with its faults repaired and its faulty channels zeroed."""
        symptoms = self.inspect(waveform, normalised, prepared.spectra.reverberant, lengths)
        health, failed = symptoms.health, np.zeros(waveform.shape[:-1], bool)
        is_suspect = symptoms.overloaded | symptoms.faulty
        if is_suspect.any() and (repaired := self._repair_suspects(waveform, lengths, symptoms, is_suspect)):
            prepared, failed[is_suspect] = _put_back(prepared, repaired, is_suspect), repaired.failed
            health = self.health(prepared.spectra.reverberant, self.own_voices(prepared.spectra.reverberant))

        signs, findings = channel_signs(
            health, failed | (self.known is not None and self.known.left_out), self.for_talkers
        )
        spectrum = prepared.spectra.reverberant
        if (signs != 1).any():
            spectrum = spectrum * waveform.new_tensor(signs)[..., None, None]
        isolated = isolated_channels(health, waveform)
        spectra = prepared.spectra._replace(reverberant=spectrum, dry=spectrum, isolated=isolated)
        return prepared._replace(spectra=spectra, findings=[*prepared.findings, *findings])

    @torch.no_grad()
    def inspect(self, waveform: Tensor, normalised: Tensor, spectrum: Tensor, lengths: Tensor | None) -> Symptoms:
        rate, is_own = self.sample_rate, self.own_voices(spectrum)
        steps, changes = [], []
        if self.known is None:
            steps = measure_steps(
                spectrum, rate, self.stft.hop_length, waveform.shape[-1], acoustic_s(self.positions, is_own)
            )
            changes = list(measure_changes(normalised, rate, lengths)) if self.for_talkers else []
        measured, (peaks,), overload, timing, *windows = fetched_groups(
            measure_health(spectrum, rate, self.positions, is_own),
            [run_peaks(waveform, self.stft.window_length)],
            measure_overload(normalised),
            steps,
            *changes,
        )
        health = Health(*measured)
        signs = [in_gap(peaks > 0).any((-2, -1)) & ~health.is_own.any(-1), *(Signs(*x).any for x in windows)]
        signs += [seems_out_of_step(*timing)] if timing else []
        return Symptoms(seems_overloaded(*overload), np.any(signs, 0), health)

    def repair(self, batch: Tensor, lengths: Tensor, seems_faulty: np.ndarray, is_own: Tensor) -> Repaired | None:
        """For (item, channel, time). Each repair is skipped if no item needs it. None if the signs were false."""
        rate, stft, samples = self.sample_rate, self.stft, batch.shape[-1]

        batch, overload, damage = repair_overload(batch, rate, lengths)
        is_suspect = seems_faulty | (overload.damaged > 0)  # overload hides other faults
        if not is_suspect.any():
            return None
        examined, intact = lengths * sent(is_suspect, lengths), None
        if damage is not None:
            ends = lengths.unsqueeze(-1) + stft.window_length - stft.hop_length
            intact = intact_frames(pad_to_frames(damage, stft.window_length, stft.hop_length), stft, ends)
        sounding = (run_peaks(batch, stft.hop_length) > 0).repeat_interleave(stft.hop_length, -1)[..., :samples]
        batch, gain = normalise(batch, lengths)
        batch = batch * sounding  # with its offset taken off, a channel's silence would no longer be zeros

        changes = list[Change]()
        if self.for_talkers and self.known is None:
            pieces = batch.split(round(EXCERPT_S * rate), -1)
            list(watched(pieces, changes, stft, rate, self.positions is not None, examined))
        batch = without_padding(mended(batch, changes), lengths)
        spectrum = stft(batch)

        offsets, out_of_step = Offsets.none(batch.shape[:-1]), list[Finding]()
        if self.known is None:
            is_long_enough = (examined >= SHORTEST_S * rate).view(-1, 1, 1, 1)
            excerpts = take_excerpts(spectrum.detach() * is_long_enough, rate, stft.hop_length)
            offsets, out_of_step = find_offsets(excerpts, rate, acoustic_s(self.positions, is_own), self.for_talkers)
        if offsets.moved.any():
            spectrum = stft(without_padding(align(batch, offsets, range(samples)), lengths))

        spectrum, whole = fill_gaps(spectrum, sent(is_suspect, batch) & ~self.own_voices(spectrum).any(-1))
        failed = failed_within(changes, 0, samples) | offsets.left_out
        findings = [*overload.findings(), *change_findings(changes, rate), *out_of_step]
        return Repaired(spectrum, gain, whole, intact, failed, offsets, findings)

    def own_voices(self, spectrum: Tensor) -> Tensor:
        is_own = own_voices(spectrum, self.sample_rate, self.positions is not None)
        return is_own if self.known is None else is_own | self.known.is_own

    def health(self, spectrum: Tensor, is_own: Tensor) -> Health:
        return Health(*fetched(*measure_health(spectrum, self.sample_rate, self.positions, is_own)))

    def _repair_suspects(
        self, waveform: Tensor, lengths: Tensor | None, symptoms: Symptoms, is_suspect: np.ndarray
    ) -> Repaired | None:
        items, own = torch.as_tensor(is_suspect), self
        if lengths is None:
            lengths = torch.full(items.shape, waveform.shape[-1], device=waveform.device)
        if self.positions is not None and self.positions.ndim > 2:
            own = replace(self, positions=self.positions[items])
        is_own = sent(symptoms.health.is_own[is_suspect] > 0, waveform)
        return own.repair(waveform[items], lengths[items], symptoms.faulty[is_suspect], is_own)


def _put_back(prepared: Prepared, repaired: Repaired, is_suspect: np.ndarray) -> Prepared:
    items = torch.as_tensor(is_suspect)

    def placed(values: Tensor, others: Tensor) -> Tensor:
        others = others.clone()
        others[items] = values
        return others

    spectrum = placed(repaired.spectrum, prepared.spectra.reverberant)
    every = spectrum.new_ones(*items.shape, spectrum.shape[-1], dtype=torch.bool)
    whole, intact = (None if frames is None else placed(frames, every) for frames in (repaired.whole, repaired.intact))
    gain = placed(repaired.gain, prepared.gain.expand(*items.shape, 1, prepared.samples))
    offsets = Offsets.none(spectrum.shape[:-2])
    for field, values in zip(offsets, repaired.offsets, strict=True):
        field[is_suspect] = values
    findings = in_batch(repaired.findings, np.argwhere(is_suspect).tolist())
    spectra = Spectra(spectrum, spectrum, whole, intact)
    return Prepared(spectra, gain, prepared.samples, offsets if offsets.moved.any() else None, findings)
