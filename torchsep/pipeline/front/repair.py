"""Looks at a whole batch for signs of a recorder's faults, and repairs the items that show any, all together."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.channels.change_signs import Signs
from torchsep.channels.changes import Change, mended
from torchsep.channels.gaps import fill_gaps, in_gap, run_peaks
from torchsep.channels.offsets import Offsets, align
from torchsep.channels.overload import measure_overload, seems_overloaded
from torchsep.functional.stft import pad_to_frames
from torchsep.functional.support.host import fetched_groups, sent
from torchsep.pipeline.base import Pipeline
from torchsep.pipeline.entry import check_finite, normalise, without_padding
from torchsep.pipeline.front.alignment import (
    EXCERPT_S,
    SHORTEST_S,
    acoustic_s,
    find_offsets,
    measure_steps,
    seems_out_of_step,
    take_excerpts,
)
from torchsep.pipeline.front.changes import failed_within, measure_changes, watched
from torchsep.pipeline.front.health import Health, measure_health, own_voices
from torchsep.pipeline.front.overload import intact_frames, repair_overload


class Findings(NamedTuple):
    seems_overloaded: np.ndarray  # (...)
    seems_faulty: np.ndarray  # (...): in any other way
    health: Health


class Repaired(NamedTuple):
    spectrum: Tensor  # (item, channel, freq, frame)
    gain: Tensor
    whole: Tensor | None  # as in `Spectra`
    intact: Tensor | None
    failed: np.ndarray  # (item, channel): true where a channel has to be left out
    offsets: Offsets


@torch.no_grad()
def examine(
    pipeline: Pipeline, waveform: Tensor, normalised: Tensor, spectrum: Tensor, lengths: Tensor | None
) -> Findings:
    """In one read from the device."""
    is_own = own_voices(pipeline, spectrum)
    measured, (peaks,), overload, steps, *windows = fetched_groups(
        measure_health(pipeline, spectrum, is_own),
        [run_peaks(waveform, pipeline.stft.window_length)],
        measure_overload(normalised),
        measure_steps(pipeline, spectrum, normalised.shape[-1], acoustic_s(pipeline, is_own)),
        *measure_changes(pipeline, normalised, lengths),
    )
    health = Health(*measured)
    has_gap = in_gap(peaks > 0).any((-2, -1)) & ~health.is_own.any(-1)
    signs = [np.isnan(health.level).any(-1), has_gap, *(Signs(*x).any for x in windows)]
    signs += [seems_out_of_step(*steps)] if steps else []
    return Findings(seems_overloaded(*overload), np.any(signs, 0), health)


def repair(
    pipeline: Pipeline, batch: Tensor, lengths: Tensor, seems_faulty: np.ndarray, longest_s: Tensor
) -> Repaired | None:
    """For (item, channel, time) `without_padding`. Each repair is skipped if no item needs it, and else warns."""
    rate, stft, samples = pipeline.sample_rate, pipeline.stft, batch.shape[-1]
    check_finite(batch)

    batch, overload, damage = repair_overload(batch, rate, lengths)
    overload.warn()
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
    list(watched(pipeline, batch.split(round(EXCERPT_S * rate), -1), changes, examined))
    spectrum = stft(batch := without_padding(mended(batch, changes), lengths))

    is_long_enough = (examined >= SHORTEST_S * rate).view(-1, 1, 1, 1)
    offsets = find_offsets(pipeline, take_excerpts(pipeline, spectrum.detach() * is_long_enough), longest_s)
    if offsets.moved.any():
        spectrum = stft(without_padding(align(batch, offsets, range(samples)), lengths))

    spectrum, whole = fill_gaps(spectrum, sent(is_suspect, batch) & ~own_voices(pipeline, spectrum).any(-1))
    return Repaired(spectrum, gain, whole, intact, failed_within(changes, 0, samples) | offsets.left_out, offsets)
