"""Finds the channels that were recorded late, early, or by another clock."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.channels.offsets import Offsets
from torchsep.channels.timing import Excerpts, Timing, excerpts_of, measure_timing
from torchsep.findings import Finding, Kind
from torchsep.functional.localization.steering import SPEED_OF_SOUND
from torchsep.functional.support.host import fetched, sent

EXCERPT_S, SHORTEST_S = 16.0, 1.0
COMPACT_S = 0.003  # with no array, a delay up to this may be the sound's own way
ROOM_S = 0.02  # and up to this between talkers' own microphones
MARGIN_S = 0.0004  # with an array, as much beyond the array's width
OUT_OF_REACH = 0.6  # the `in_reach` below which a delay is not the sound's own
# In `drift_gain`. A talker who walks looks like a drift, so a channel with no delay needs stronger signs of one.
BESIDE_A_DELAY, SHARED_BY_A_DEVICE, BY_ITSELF = 1.02, 1.11, 2.5
SAME_DRIFT = 0.15  # drifts this close, as a share, come from one clock


class _Device(NamedTuple):
    """Channels that are in step with one another, and not with the first one used."""

    channels: list[int]
    delay_s: float
    drift: float
    left_out: bool = False


def take_excerpts(spectrum: Tensor, sample_rate: int, hop_length: int, most_frames: float = math.inf) -> Excerpts:
    """Each lasts `EXCERPT_S`, so that padding changes no measurement, unless it may be cut to `most_frames`."""
    hop_s = hop_length / sample_rate
    return excerpts_of(spectrum, sample_rate, hop_s, int(min(most_frames, round(EXCERPT_S / hop_s))))


def measure_steps(spectrum: Tensor, sample_rate: int, hop_length: int, samples: int, longest_s: Tensor) -> list[Tensor]:
    """Which channels are live, and the first measurement of `find_offsets`. Nothing for too short a clip."""
    if samples < SHORTEST_S * sample_rate or spectrum.shape[-3] == 1:
        return []
    whole = samples // hop_length
    excerpts = take_excerpts(spectrum.narrow(-1, 0, whole), sample_rate, hop_length, whole)
    is_live = _is_live(excerpts)
    return [is_live, *measure_timing(excerpts, is_live.max(-1).indices, longest_s, exactly=False)]


def seems_out_of_step(is_live: np.ndarray, *measured: np.ndarray) -> np.ndarray:
    """(...), from `measure_steps`: whether `find_offsets` has anything to look into."""
    is_clear = (timing := Timing(*measured)).is_proven
    is_out = is_clear & ((timing.in_reach < OUT_OF_REACH) | (timing.drift_gain > SHARED_BY_A_DEVICE))
    # Where the first channel shares a sound with itself alone, another must be tried.
    return is_out.any(-1) | ((is_clear.sum(-1) < 2) & (is_live.sum(-1) > 2))


def _is_live(excerpts: Excerpts) -> Tensor:
    return excerpts.phases[..., ::8, :, :].real.any((-3, -2, -1))


def find_offsets(
    excerpts: Excerpts, sample_rate: int, longest_s: Tensor, for_talkers: bool
) -> tuple[Offsets, list[Finding]]:
    """The channels that are out of step, and a finding for each device. `longest_s` is the items' `acoustic_s`."""

    @cache
    def measured(leader: int) -> Timing:
        """One measurement serves all items."""
        return Timing(*fetched(*measure_timing(excerpts, sent(np.array(leader), excerpts.phases), longest_s)))

    def behind(item: tuple[int, ...], leader: int) -> Timing:
        return _of(measured(leader), item)

    (is_live,) = fetched(_is_live(excerpts))
    offsets, findings = Offsets.none(is_live.shape), []
    for item in np.ndindex(is_live.shape[:-1]):
        live = np.flatnonzero(is_live[item]).tolist()
        anchor, devices = _devices(partial(behind, item), live, for_talkers)
        for device in devices:
            kind = Kind.NOT_ALIGNED if device.left_out else Kind.ALIGNED
            findings.append(Finding(kind, item, (device.delay_s, device.drift), tuple(device.channels), anchor))
            values = round(device.delay_s * sample_rate), device.drift, device.left_out
            for field, value in zip(offsets, values, strict=True):
                field[item][device.channels] = value
    return offsets, findings


def _devices(behind: Callable[[int], Timing], live: list[int], for_talkers: bool) -> tuple[int, list[_Device]]:
    """The first channel used, and those that are out of step with it."""
    anchor, devices = _behind_the_first(behind, live)
    largest = max((device.channels for device in devices), key=len, default=[])
    if len(largest) < 2 or sum(len(device.channels) for device in devices) < len(live) - 1:
        return anchor, devices
    # The odd one out is moved, and not all the others. Beside an array, it is the device's own processed mix.
    anchor, devices = _behind_the_first(behind, sorted(live, key=lambda channel: channel not in largest))
    is_spare = len(largest) > 2 and for_talkers
    return anchor, [one._replace(left_out=is_spare and one.channels == live[:1]) for one in devices]


def _behind_the_first(behind: Callable[[int], Timing], left: list[int]) -> tuple[int, list[_Device]]:
    # The anchor is the first channel that shares anything with another.
    for _ in range(min(3, len(left) - 1)):
        anchor, *left = left
        if behind(anchor).is_proven[left].any():
            break
    else:
        return 0, []
    left, devices = _out_of_step(left, behind(anchor)), []
    while left:
        leader, *others = left
        left = _out_of_step(others, behind(leader)) if others else []
        group = [leader, *(channel for channel in others if channel not in left)]
        devices.append(_device(group, behind(anchor)))
    return anchor, devices


def _of(timing: Timing, index: tuple[int, ...] | list[int]) -> Timing:
    return Timing(*(values[index] for values in timing))


def acoustic_s(positions: Tensor | None, is_own: Tensor) -> Tensor:
    """The longest delay that sound itself may take between the microphones: (..., 1, 1)."""
    if positions is None:
        return torch.where(is_own.any(-1), ROOM_S, COMPACT_S)[..., None, None]
    positions = positions.float()
    distances = (positions.unsqueeze(-2) - positions.unsqueeze(-3)).norm(dim=-1)
    return distances.amax((-2, -1), keepdim=True) / SPEED_OF_SOUND + MARGIN_S


def _out_of_step(channels: list[int], timing: Timing) -> list[int]:
    is_clear = (timing := _of(timing, channels)).is_proven
    is_out = is_clear & ((timing.in_reach < OUT_OF_REACH) | (timing.drift_gain > BY_ITSELF))
    # One clock drifts alike in all its channels, and a walk differently in each.
    surest = (gains := timing.drift_gain * is_clear).argmax()
    gain, drift, margin = gains[surest], timing.drift, SAME_DRIFT * abs(timing.drift[surest])
    is_alike = is_clear & (abs(drift - drift[surest]) < margin)
    if gain > SHARED_BY_A_DEVICE and (is_alike | is_out | ~is_clear | (abs(drift) < margin)).all():
        is_out = is_out | is_alike
    return [channel for channel, out in zip(channels, is_out.tolist(), strict=True) if out]


def _device(channels: list[int], timing: Timing) -> _Device:
    timing = _of(timing, channels)
    drift = float(np.median(timing.drift)) if np.median(timing.drift_gain) > BESIDE_A_DELAY else 0.0
    # A delay that sound itself may take is kept, and any other is undone by whole samples.
    return _Device(channels, float(np.median(timing.delay_s)) if (timing.in_reach < OUT_OF_REACH).any() else 0.0, drift)
