"""Cuts a result's tracks into what a recogniser is given: each turn alone, without what leaked into it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.functional.stft import stft
from torchsep.functional.support.linalg import nonzero
from torchsep.functional.support.smoothing import moving_average
from torchsep.io.audio.resampling import resample
from torchsep.io.outputs.tracks import files_of, read_span
from torchsep.limits import RECOGNISER_RATE

LONGEST_S, SHORTEST_REST_S = 28.0, 5.0  # with its margins, a cut fits Whisper's 30 s
MARGIN_S = 0.2
HOP_S, PAUSE_FRAMES, LEAK_FRAMES = 0.032, 7, 21
SAME_SOUND = 0.65  # the cosine of two tracks' magnitude spectra; two voices at once stay below it
LEAST_OWN = 0.15  # the share of a cut's energy that must be no leak
PEAK = 0.5


class Cut(NamedTuple):
    source: int
    turn: int  # among that source's
    start_s: float
    end_s: float
    audio: np.ndarray  # at the recogniser's rate


def cuts_of(folder: Path, result: dict[str, Any]) -> Iterator[Cut]:
    """In the order of the turns' starts. What holds nothing of its own speaker is left out."""
    rate, sources = result["sample_rate"], result["sources"]
    files = [files_of(result, index) for index in range(len(sources))]
    turns = sorted((*span, k, turn) for k, own in enumerate(sources) for turn, span in enumerate(own["active_s"]))
    starts_s, ends_s, speakers, _ = np.reshape(turns, (-1, 4)).T

    def read(source: int, start_s: float, end_s: float) -> Tensor:
        return torch.from_numpy(read_span(folder, files[source], range(round(start_s * rate), round(end_s * rate))))

    for turn_start_s, turn_end_s, source, turn in turns:
        start_s = turn_start_s
        while start_s < turn_end_s:
            end_s = turn_end_s
            if end_s - start_s > LONGEST_S:
                earliest_s, latest_s = start_s + LONGEST_S / 2, min(start_s + LONGEST_S, end_s - SHORTEST_REST_S)
                end_s = round(earliest_s + _quietest_s(read(source, earliest_s, latest_s), rate), 3)
            # Within a turn there is no margin, or a word would be heard twice.
            span_s = start_s - MARGIN_S * (start_s == turn_start_s), end_s + MARGIN_S * (end_s == turn_end_s)
            others = sorted(set(speakers[(starts_s < span_s[1]) & (ends_s > span_s[0])].astype(int)) - {source})
            heard = read(source, *span_s)
            own = heard
            for other in others:
                own = own * _kept(heard, read(other, *span_s), rate, wins_ties=source < other)
            if own.double().square().sum() > LEAST_OWN * heard.double().square().sum():
                audio = resample(PEAK * own / own.abs().max(), rate, RECOGNISER_RATE)
                yield Cut(source, turn, start_s, end_s, audio.numpy())
            start_s = end_s


def _spectra(samples: Tensor, rate: int) -> Tensor:
    hop = round(HOP_S * rate)
    return stft(samples.double(), 2 * hop, hop).abs()


def _quietest_s(samples: Tensor, rate: int) -> float:
    levels = moving_average(_spectra(samples, rate).square().sum(0), PAUSE_FRAMES, -1)[PAUSE_FRAMES:-PAUSE_FRAMES]
    return (PAUSE_FRAMES + int(levels.argmin())) * round(HOP_S * rate) / rate


def _kept(own: Tensor, other: Tensor, rate: int, wins_ties: bool) -> Tensor:
    """A gain for each sample: zero where the `other` track holds the same sound, if it is the louder there."""
    ours, theirs = _spectra(own, rate), _spectra(other, rate)
    sums = torch.stack([ours * theirs, ours.square(), theirs.square()]).sum(1)
    shared, our_power, their_power = moving_average(sums, LEAK_FRAMES, -1)
    is_same = shared / nonzero(our_power * their_power).sqrt() > SAME_SOUND
    lead = ((our_power - their_power) * is_same).sum()
    gains = ~is_same | (lead >= 0 if wins_ties else lead > 0)
    frames = np.arange(len(own)) / round(HOP_S * rate)
    return torch.from_numpy(np.interp(frames, np.arange(len(gains)), gains.numpy())).float()
