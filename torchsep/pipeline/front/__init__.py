"""The stages that every pipeline begins with: check and repair the channels, and dereverberate them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.errors import InputError
from torchsep.functional.channels.changes import Change, mended
from torchsep.functional.channels.gaps import fill_gaps
from torchsep.functional.channels.timing import take_excerpt
from torchsep.functional.stft import pad_to_frames
from torchsep.pipeline.base import Pipeline
from torchsep.pipeline.front.alignment import (
    EXCERPT_S,
    Offset,
    align,
    excerpt_spans,
    find_offsets,
    left_out,
    moved_channels,
)
from torchsep.pipeline.front.changes import failed_within, watched
from torchsep.pipeline.front.entry import check_finite, check_lengths, normalise
from torchsep.pipeline.front.health import channel_signs
from torchsep.pipeline.front.overload import intact_frames, repair_overload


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
    retimed: Tensor  # (..., channel): true where a channel was out of step
    offsets: dict[tuple[int, ...], list[Offset]]  # by how much, for each item


def prepare(pipeline: Pipeline, waveform: Tensor, lengths: Any, weights: Tensor | None = None) -> Prepared:
    lengths = check_lengths(waveform, lengths, pipeline.check_input)
    if pipeline.check_input:
        _check_weights(weights)
        prepared = _repaired(pipeline, waveform, lengths)
    else:
        waveform, gain = normalise(waveform, lengths)
        spectrum = pipeline.stft(waveform)
        prepared = Prepared(Spectra(spectrum, spectrum), gain, waveform.new_zeros(waveform.shape[:-1]).bool(), {})
    if pipeline.mclp is None:
        return prepared
    dry = pipeline.mclp(prepared.spectra.reverberant, *(() if weights is None else (weights,)))
    return prepared._replace(spectra=prepared.spectra._replace(dry=dry))


def _repaired(pipeline: Pipeline, waveform: Tensor, lengths: Tensor | None) -> Prepared:
    rate, hop = pipeline.sample_rate, pipeline.stft.hop_length
    retimed = waveform.new_zeros(waveform.shape[:-1], dtype=torch.bool)
    failed = torch.zeros_like(retimed)
    out_of_step: dict[tuple[int, ...], list[Offset]] = {}
    damaged: dict[tuple[int, ...], Tensor] = {}

    def without_overload(samples: Tensor, item: tuple[int, ...]) -> Tensor:
        check_finite(samples, item=item)
        repaired, found, damage = repair_overload(samples, rate)
        found.warn(item)
        if damage is not None:
            damaged[item] = intact_frames(pad_to_frames(damage, pipeline.stft.window_length, hop), pipeline.stft)
        return repaired

    def unchanged(samples: Tensor, item: tuple[int, ...]) -> Tensor:
        changes = list[Change]()
        list(watched(pipeline, samples.split(round(EXCERPT_S * rate), -1), changes, item))
        failed[item][failed_within(changes, 0, samples.shape[-1])] = True
        return mended(samples, changes)

    def in_step(samples: Tensor, item: tuple[int, ...]) -> Tensor:
        spans = [(span.start // hop, len(span) // hop) for span in excerpt_spans(samples.shape[-1], rate)]
        excerpts = [
            take_excerpt(spectrum[item].narrow(-1, *span), rate, span[0] * hop / rate, hop / rate) for span in spans
        ]
        offsets = out_of_step[item] = find_offsets(pipeline, excerpts, item)
        retimed[item][moved_channels(offsets)] = failed[item][left_out(offsets)] = True
        return align(samples, offsets, rate, range(samples.shape[-1])) if offsets else samples

    waveform, gain = normalise(_each_item(without_overload, waveform, lengths), lengths)
    steady = _each_item(unchanged, waveform, lengths)
    spectrum, whole = pipeline.stft(steady), None
    if (aligned := _each_item(in_step, steady, lengths)) is not waveform:
        items = zip(*map(fill_gaps, pipeline.stft(aligned).reshape(-1, *spectrum.shape[-3:])), strict=True)
        spectrum, whole = (torch.stack(parts).view(*waveform.shape[:-2], *parts[0].shape) for parts in items)
    signs = channel_signs(pipeline, spectrum, failed)
    spectrum = spectrum if (signs == 1).all() else spectrum * signs[..., None, None]
    intact = retimed.new_ones(*waveform.shape[:-2], spectrum.shape[-1])
    for item, frames in damaged.items():
        intact[item][: len(frames)] = frames
    return Prepared(Spectra(spectrum, spectrum, whole, intact if damaged else None), gain, retimed, out_of_step)


def _each_item(repair: Callable[[Tensor, tuple[int, ...]], Tensor], waveform: Tensor, lengths: Tensor | None) -> Tensor:
    """Repair each (channel, time) without its padding. If none changes, the result is `waveform` itself."""
    samples, items = waveform.shape[-1], list(np.ndindex(*waveform.shape[:-2]))
    ends = [samples] * len(items) if lengths is None else lengths.flatten().tolist()
    before = [waveform[item][:, :end] for item, end in zip(items, ends, strict=True)]
    after = [repair(own, item) if own.numel() else own for own, item in zip(before, items, strict=True)]
    if all(new is old for new, old in zip(after, before, strict=True)):
        return waveform
    return torch.stack([pad(own, (0, samples - own.shape[-1])) for own in after]).view(waveform.shape)


def _check_weights(weights: Tensor | None) -> None:
    if weights is not None and not weights.is_complex() and not (weights.isfinite() & (weights >= 0)).all():
        raise InputError(
            f"weights must be finite and not negative, but they run from {weights.min():g} to {weights.max():g}"
        )
