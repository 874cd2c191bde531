"""Puts channels back in step that were recorded late, early, or by another clock."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.functional.channels.retiming import retime
from torchsep.functional.channels.timing import Excerpts, Timing, excerpts_of, measure_timing
from torchsep.functional.localization.steering import SPEED_OF_SOUND
from torchsep.functional.support.host import fetched
from torchsep.pipeline.base import Pipeline, TalkerPipeline
from torchsep.pipeline.notices import ItemWarning

EXCERPT_S, MOST_EXCERPTS, SHORTEST_S = 16.0, 8, 1.0
COMPACT_S = 0.003  # with no array, a delay up to this may be the sound's own way
MARGIN_S = 0.0004  # with one, as much beyond the array's width
CLEAR = 3.5  # the `clarity` from which two channels share a sound
OUT_OF_REACH = 0.6  # the `in_reach` below which a delay is not the sound's own
# In `drift_gain`. A talker who walks looks like a drift, so a channel with no delay needs stronger signs of one.
BESIDE_A_DELAY, SHARED_BY_A_DEVICE, BY_ITSELF = 1.02, 1.11, 2.5
SAME_DRIFT = 0.15  # drifts this close, as a share, come from one clock


class Offset(NamedTuple):
    """Channels that are in step with one another, and lag `delay_s` + `drift` t behind the first channel used."""

    channels: list[int]
    delay_s: float
    drift: float
    left_out: bool = False  # of the search and the beams

    def first(self, sample: int, sample_rate: int) -> float:
        """Where these channels hold what the first channel holds at `sample`."""
        return (1 + self.drift) * sample + round(self.delay_s * sample_rate, 6)


def take_excerpts(pipeline: Pipeline, spectrum: Tensor, samples: int) -> Excerpts | None:
    """What is examined of a recording of so many `samples`: equally long spans, all over it."""
    rate, hop = pipeline.sample_rate, pipeline.stft.hop_length
    if samples < SHORTEST_S * rate or spectrum.shape[-3] == 1:
        return None
    whole, frames = samples // hop, min(samples, round(EXCERPT_S * rate)) // hop
    others = min(MOST_EXCERPTS, -(-whole // frames)) - 1
    apart = (whole - frames) // others if others else frames
    return excerpts_of(spectrum.narrow(-1, 0, whole), rate, hop / rate, frames, apart)


def measure_steps(pipeline: Pipeline, excerpts: Excerpts) -> list[Tensor]:
    """Which channels are live, and the first measurement of `find_offsets`."""
    is_live = _is_live(excerpts)
    return [is_live, *measure_timing(excerpts, is_live.max(-1).indices, _acoustic_s(pipeline), exactly=False)]


def seems_out_of_step(is_live: np.ndarray, *measured: np.ndarray) -> np.ndarray:
    """(...), from `measure_steps`: whether `find_offsets` has anything to look into."""
    is_clear = (timing := Timing(*measured)).clarity > CLEAR
    is_out = is_clear & ((timing.in_reach < OUT_OF_REACH) | (timing.drift_gain > SHARED_BY_A_DEVICE))
    # Where the first channel shares a sound with itself alone, another must be tried.
    return is_out.any(-1) | ((is_clear.sum(-1) < 2) & (is_live.sum(-1) > 2))


def _is_live(excerpts: Excerpts) -> Tensor:
    return excerpts.phases[..., ::8, :, :].real.any((-3, -2, -1))


def find_offsets(pipeline: Pipeline, excerpts: Excerpts | None, item: Sequence[int] = ()) -> list[Offset]:
    """The groups of channels that are out of step, each with a warning."""
    if excerpts is None:
        return []
    live = _is_live(excerpts).nonzero().flatten().tolist()
    anchor, offsets = _behind_the_first(pipeline, excerpts, live, _acoustic_s(pipeline, item))
    largest = max((offset.channels for offset in offsets), key=len, default=[])
    if len(largest) > 1 and len(moved_channels(offsets)) == len(live) - 1:
        # The odd one out is moved, and not all the others. Beside an array, it is the device's own processed mix.
        live.sort(key=lambda channel: channel not in largest)
        anchor, offsets = _behind_the_first(pipeline, excerpts, live, _acoustic_s(pipeline, item))
        is_spare = len(largest) > 2 and isinstance(pipeline, TalkerPipeline)
        offsets = [one._replace(left_out=is_spare and one.channels == [min(live)]) for one in offsets]
    for offset in offsets:
        _warn(pipeline, offset, anchor, item)
    return offsets


def _behind_the_first(
    pipeline: Pipeline, excerpts: Excerpts, left: list[int], acoustic_s: Tensor | float
) -> tuple[int, list[Offset]]:
    def behind(leader: int, channels: list[int]) -> Timing:
        every = measure_timing(excerpts, torch.tensor(leader, device=excerpts.phases.device), acoustic_s)
        return Timing(*(values[channels] for values in fetched(*every)))

    # The anchor is the first channel that shares anything with another.
    for _ in range(min(3, len(left) - 1)):
        anchor, *left = left
        timing = behind(anchor, left)
        if (timing.clarity > CLEAR).any():
            break
    else:
        return 0, []
    rows = {channel: row for row, channel in enumerate(left)}
    left, offsets = _out_of_step(left, timing), []
    while left:
        leader, *others = left
        left = _out_of_step(others, behind(leader, others)) if others else []
        group = [leader, *(channel for channel in others if channel not in left)]
        own = Timing(*(values[[rows[channel] for channel in group]] for values in timing))
        offsets.append(_offset(pipeline, group, own))
    return anchor, offsets


def moved_channels(offsets: Sequence[Offset]) -> list[int]:
    return [channel for offset in offsets for channel in offset.channels]


def left_out(offsets: Sequence[Offset]) -> list[int]:
    return moved_channels([offset for offset in offsets if offset.left_out])


def undoing(offsets: Sequence[Offset], references: Sequence[int | None]) -> list[Offset]:
    """Offsets for tracks, which move each back to where its reference microphone was."""
    rows = ([row for row, channel in enumerate(references) if channel in offset.channels] for offset in offsets)
    return [Offset(own, -one.delay_s, -one.drift) for own, one in zip(rows, offsets, strict=True) if own]


def align(waveform: Tensor, offsets: Sequence[Offset], sample_rate: int, span: range, start: int = 0) -> Tensor:
    """The samples `span` of a recording, of which `waveform` (channel, time) begins at the sample `start`.

    A channel has zeros where it was not yet or no longer recording.
    """
    aligned = waveform[:, span.start - start : span.stop - start].clone()
    for offset in offsets:
        first = offset.first(span.start, sample_rate) - start
        aligned[offset.channels] = retime(waveform[offset.channels], first, offset.drift, len(span))
    return aligned


def _acoustic_s(pipeline: Pipeline, item: Sequence[int] = ()) -> Tensor | float:
    """The longest delay that sound itself may take between the microphones: (..., 1, 1)."""
    if pipeline.array is None:
        return COMPACT_S
    positions = (pipeline.positions if pipeline.positions.ndim == 2 else pipeline.positions[tuple(item)]).float()
    distances = (positions.unsqueeze(-2) - positions.unsqueeze(-3)).norm(dim=-1)
    return distances.amax((-2, -1), keepdim=True) / SPEED_OF_SOUND + MARGIN_S


def _out_of_step(channels: list[int], timing: Timing) -> list[int]:
    is_clear = timing.clarity > CLEAR
    is_out = is_clear & ((timing.in_reach < OUT_OF_REACH) | (timing.drift_gain > BY_ITSELF))
    # One clock drifts alike in all its channels, and a walk differently in each.
    surest = (gains := timing.drift_gain * is_clear).argmax()
    gain, drift, margin = gains[surest], timing.drift, SAME_DRIFT * abs(timing.drift[surest])
    is_alike = is_clear & (abs(drift - drift[surest]) < margin)
    if gain > SHARED_BY_A_DEVICE and (is_alike | is_out | ~is_clear | (abs(drift) < margin)).all():
        is_out = is_out | is_alike
    return [channel for channel, out in zip(channels, is_out.tolist(), strict=True) if out]


def _offset(pipeline: Pipeline, channels: list[int], timing: Timing) -> Offset:
    drift = float(np.median(timing.drift)) if np.median(timing.drift_gain) > BESIDE_A_DELAY else 0.0
    # A delay that sound itself may take is kept, and any other is undone by whole samples.
    delay_s = float(np.median(timing.delay_s)) if (timing.in_reach < OUT_OF_REACH).any() else 0.0
    return Offset(channels, round(delay_s * pipeline.sample_rate) / pipeline.sample_rate, drift)


def _warn(pipeline: Pipeline, offset: Offset, anchor: int, item: Sequence[int]) -> None:
    count = len(offset.channels)
    who = "channel {} is" if count == 1 else f"channels {', '.join(['{}'] * count)} are"
    how = f"{1000 * abs(offset.delay_s):.1f} ms {'late' if offset.delay_s >= 0 else 'early'}"
    if offset.drift:
        how += f", with a clock {1e6 * abs(offset.drift):.1f} ppm {'fast' if offset.drift > 0 else 'slow'}"
    done = "is left out" if offset.left_out else "was aligned" if count == 1 else "were aligned"
    text = f"{who} out of step with channel {{}} ({how}), and {done}"
    names = None if pipeline.array is None else pipeline.array.channels
    warnings.warn(ItemWarning(text, item, [*offset.channels, anchor], names), stacklevel=2)
