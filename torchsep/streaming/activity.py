"""When each talker speaks, from the power of the separated tracks."""

import numpy as np
import torch
from torch import Tensor

from torchsep.functional.support.smoothing import moving_average
from torchsep.pipeline.turns import LONGEST_PAUSE_S, bridged, runs

SMOOTHING_S, SHORTEST_TURN_S = 0.1, 0.2
BELOW_OWN_PEAK, BELOW_LOUDEST_TRACK, ABOVE_NOISE = 10**-2.3, 0.1, 4.0


def frame_power(tracks: np.ndarray, hop_length: int) -> Tensor:
    """(talker, time) to (talker, frame)."""
    frames = -(-tracks.shape[-1] // hop_length)
    padded = np.pad(tracks.astype(float), ((0, 0), (0, frames * hop_length - tracks.shape[-1])))
    return torch.from_numpy(np.square(padded).reshape(len(tracks), frames, hop_length).mean(-1))


def active_intervals(power: Tensor, frame_s: float, duration_s: float) -> list[list[list[float]]]:
    """[start, end] in seconds of each talker's turns, from `frame_power` of the whole recording."""
    if not power.numel():
        return [[] for _ in power]
    power = moving_average(power, round(SMOOTHING_S / frame_s) | 1, -1)
    leading = power > BELOW_LOUDEST_TRACK * power.amax(0)  # what is much weaker than another track is its leak
    turns: list[list[list[float]]] = []
    for own, leads in zip(power, leading, strict=True):
        sounding = own[own > 0].sort()[0]
        if not len(sounding):
            turns.append([])
            continue
        noise, peak = sounding[len(sounding) // 20], sounding[-1 - min(len(sounding) // 50, 30)]
        threshold = torch.maximum(BELOW_OWN_PEAK * peak, torch.minimum(ABOVE_NOISE * noise, peak / 30))
        turns.append(_intervals(leads & (own > threshold), frame_s, duration_s))
    return turns


def _intervals(active: Tensor, frame_s: float, duration_s: float) -> list[list[float]]:
    merged = bridged(runs(active.numpy()) * frame_s, LONGEST_PAUSE_S)
    return [
        [round(start, 3), round(min(end, duration_s), 3)] for start, end in merged if end - start >= SHORTEST_TURN_S
    ]
