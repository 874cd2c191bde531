"""Turns, from the chance that a frame holds one, and back to the frames of a window."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.functional.clustering.subsample import FRAME_STEP
from torchsep.functional.stft import frame_count
from torchsep.nn import protocols
from torchsep.pipeline.windows import Turn, Window

LONGEST_PAUSE_S = 1.5  # within a turn
FULL_MASK = 255


def runs(flags: np.ndarray) -> np.ndarray:
    """(run, 2): where each run of true `flags` starts and ends."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def bridged(spans: np.ndarray, pause: float) -> list[list[Any]]:
    """`spans` (span, 2) in order of time, with those that overlap or lie under a `pause` apart made one."""
    joined: list[list[Any]] = []
    for start, end in sorted(spans.tolist()):
        if joined and start - joined[-1][1] < pause:
            joined[-1][1] = max(end, joined[-1][1])
        else:
            joined.append([start, end])
    return joined


class Told(NamedTuple):
    """What extraction is told of one window."""

    rows: list[int]  # of those who are in it
    known: Tensor  # for each of them: when they speak (frame), or from where (3)
    first_frame: int = 0  # of those, in the whole recording


Telling = Callable[[Window], Told]


def telling_turns(turns: Sequence[Turn], stft: protocols.STFT, sample_rate: int) -> Telling:
    table = torch.tensor([turn[:3] for turn in turns], dtype=torch.float64).view(-1, 3)
    frames = (table[:, 1:] * sample_rate + stft.window_length / 2) / stft.hop_length - 1
    rows, starts, ends = table[:, 0].long(), frames[:, 0].floor(), frames[:, 1].ceil()

    def told(window: Window) -> Told:
        numbers = torch.arange(*_frames(window, stft))
        near = (starts <= numbers[-1]) & (ends >= numbers[0])
        speaking = (numbers >= starts[near, None]) & (numbers <= ends[near, None])
        speakers, places = rows[near].unique(return_inverse=True)
        activity = torch.zeros(len(speakers), len(numbers)).index_add(0, places, speaking.float())
        return Told(speakers.tolist(), activity.sign(), int(numbers[0]))

    return told


class Heard(NamedTuple):
    """What listening keeps of each piece of speech for extraction to start from."""

    rows: Tensor  # (piece,): -1 for one that is nobody's
    masks: Tensor  # (piece, band, frame), in bytes
    first_frames: Tensor

    def within(self, told: Told) -> Tensor:
        """(row, band, frame) on a window's subsample: what was heard of those who are in it."""
        reach, frames = self.masks.shape[-1], math.ceil(told.known.shape[-1] / FRAME_STEP)
        starts = (self.first_frames - told.first_frame) // FRAME_STEP + reach
        heard = self.masks.new_zeros(len(told.rows), self.masks.shape[-2], frames + 2 * reach)
        is_near = (starts > 0) & (starts < frames + reach) & torch.isin(self.rows, self.rows.new_tensor(told.rows))
        for row, start, own in zip(*(x[is_near] for x in (self.rows, starts, self.masks)), strict=True):
            heard[told.rows.index(int(row)), :, start : start + reach].clamp_(min=own)
        return heard[..., reach:-reach] / FULL_MASK


def telling_frames(activity: Tensor, stft: protocols.STFT) -> Telling:
    """For (row, frame), with the whole recording's frames."""

    def told(window: Window) -> Told:
        own = activity[:, slice(*_frames(window, stft))]
        speakers = own.any(-1).nonzero().flatten().tolist()
        return Told(speakers, own[speakers])

    return told


def telling_directions(sightings: Sequence[Turn], sample_rate: int) -> Telling:
    """For turns that are each one window's core."""

    def told(window: Window) -> Told:
        own = [turn for turn in sightings if turn.start_s == window.core.start / sample_rate]
        directions = [turn.direction for turn in own if turn.direction is not None]
        return Told([turn.row for turn in own], torch.stack(directions or [torch.zeros(3)]))

    return told


def _frames(window: Window, stft: protocols.STFT) -> tuple[int, int]:
    return window.span.start // stft.hop_length, frame_count(window.span.stop, stft.window_length, stft.hop_length)
