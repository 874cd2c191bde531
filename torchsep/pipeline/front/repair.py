"""Looks at a whole batch for signs of a recorder's faults, and repairs the rare item whose channels change or drift."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.functional.channels.change_signs import Signs
from torchsep.functional.channels.changes import Change, mended
from torchsep.functional.channels.gaps import fill_gaps
from torchsep.functional.channels.overload import measure_overload, seems_overloaded
from torchsep.functional.support.host import fetched_groups
from torchsep.pipeline.base import Pipeline
from torchsep.pipeline.front.alignment import (
    EXCERPT_S,
    Offset,
    align,
    find_offsets,
    left_out,
    measure_steps,
    seems_out_of_step,
    take_excerpts,
)
from torchsep.pipeline.front.changes import failed_within, measure_changes, watched
from torchsep.pipeline.front.entry import check_finite, normalise
from torchsep.pipeline.front.health import Health, measure_health
from torchsep.pipeline.notices import callers_item


class Findings(NamedTuple):
    is_overloaded: np.ndarray  # (...): true where `repair_overload` might change an item
    is_suspect: np.ndarray  # likewise for `repair`
    health: Health


class Repaired(NamedTuple):
    spectrum: Tensor  # (channel, freq, frame)
    gain: Tensor
    whole: Tensor  # (frame,), as in `Spectra`
    failed: list[int]  # the channels that have to be left out
    offsets: list[Offset]


@torch.no_grad()
def examine(pipeline: Pipeline, normalised: Tensor, spectrum: Tensor, lengths: Tensor | None) -> Findings:
    """In one read from the device."""
    excerpts = take_excerpts(pipeline, spectrum, normalised.shape[-1])
    measured, overload, steps, *windows = fetched_groups(
        measure_health(pipeline, spectrum),
        measure_overload(normalised),
        [] if excerpts is None else measure_steps(pipeline, excerpts),
        *measure_changes(pipeline, normalised, lengths),
    )
    health = Health(*measured)
    is_finite = ~np.isnan(health.level).any(-1)
    signs = [~is_finite, *(Signs(*x).any for x in windows), *([seems_out_of_step(*steps)] if steps else [])]
    return Findings(seems_overloaded(*overload) & is_finite, np.any(signs, 0), health)


def repair(pipeline: Pipeline, samples: Tensor, item: Sequence[int]) -> Repaired:
    """One recording (channel, time) without its padding. Each repair comes with a warning."""
    rate, stft, length = pipeline.sample_rate, pipeline.stft, samples.shape[-1]
    check_finite(samples, item=callers_item(item))
    samples, gain = normalise(samples, None)

    changes = list[Change]()
    list(watched(pipeline, samples.split(round(EXCERPT_S * rate), -1), changes, item))
    spectrum = stft(samples := mended(samples, changes))
    if offsets := find_offsets(pipeline, take_excerpts(pipeline, spectrum, length), item):
        spectrum = stft(align(samples, offsets, rate, range(length)))

    whole = samples.new_ones(spectrum.shape[-1], dtype=torch.bool)
    if changes or offsets:
        spectrum, whole = fill_gaps(spectrum)
    return Repaired(spectrum, gain, whole, [*failed_within(changes, 0, length), *left_out(offsets)], offsets)
