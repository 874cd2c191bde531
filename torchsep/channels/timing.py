"""How far channels lag behind one of them, and how fast their clocks run away from it.

A delay d(t) turns the cross-spectrum of two channels by 2 pi f d(t). The drift is the slope of d that makes the
cross-spectrum add up best over time, whoever speaks and from where. The delay is then the peak of GCC-PHAT.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.linalg import nonzero, phasors, power, products, real_parts, run_sums
from torchsep.functional.support.precision import full_precision
from torchsep.functional.support.tables import table

BAND_HZ = (100.0, 3000.0)
LONGEST_DELAY_S, FASTEST_DRIFT = 0.55, 250e-6
POOL_FRAMES, CHUNK_POOLS, FRAME_STEP = 8, 4, 2
PIECE_FRAMES, PIECE_BANDS = 256, 24  # so short and so low that drift does not blur a lag in frames
DELAY_REACH_S, DELAY_STEP_S = 0.024, 4e-5
CLEAR, BEYOND_CHANCE = 3.5, 2.5
DRIFTS_AT_ONCE = 64  # an hour's recording has a thousand to try


class Excerpts(NamedTuple):
    """Equally long spans of a recording, of which the first is its beginning."""

    phases: Tensor  # (..., channel, band, excerpt, frame), at unit magnitude but where the sound is faint
    bands: range
    band_hz: float
    hop_s: float
    apart_s: float

    @property
    def last_start_s(self) -> float:
        return (self.phases.shape[-2] - 1) * self.apart_s


class Timing(NamedTuple):
    """What a channel hears at time t, the leader heard `delay_s` + `drift` t earlier. Each is (..., channel)."""

    delay_s: np.ndarray
    drift: np.ndarray
    drift_gain: np.ndarray  # how many times more the channels share with the drift undone
    clarity: np.ndarray  # the correlation's peak over its root mean square
    in_reach: np.ndarray  # the best correlation at a delay that sound itself may take, as a share of the peak
    agreement: np.ndarray = np.array(math.inf)  # the squared coherence with delay and drift undone, over that by chance

    @property
    def is_proven(self) -> np.ndarray:
        """Whether one delay stands out, and the channels do agree at it. Tones have clear peaks by chance."""
        return (self.clarity > CLEAR) & (self.agreement > BEYOND_CHANCE)


def excerpts_of(spectrum: Tensor, sample_rate: int, hop_s: float, frames: int) -> Excerpts:
    """(..., channel, freq, frame) in runs of so many `frames`, of which the last is filled up with zeros."""
    band_hz = sample_rate / 2 / (spectrum.shape[-2] - 1)
    first, last = (min(spectrum.shape[-2] - 1, round(hz / band_hz)) for hz in BAND_HZ)
    bands, spare = spectrum.detach()[..., first : last + 1, :], -spectrum.shape[-1] % frames
    bands = (pad(bands, (0, spare)) if spare else bands).unflatten(-1, (-1, frames))
    powers = power(bands)
    scale = nonzero(powers + 0.01 * powers.mean(-1, keepdim=True)).rsqrt()
    return Excerpts((bands * scale).to(torch.complex64), range(first, last + 1), band_hz, hop_s, frames * hop_s)


@full_precision
def measure_timing(
    excerpts: Excerpts, leader: Tensor, acoustic_s: Tensor | float, exactly: bool = True
) -> list[Tensor]:
    """The fields of `Timing`, still on the device, for each channel against the `leader` (...).

    `acoustic_s` (..., 1, 1) is the longest that sound takes between microphones. Unless it is measured `exactly`, the
    drift in a single excerpt is just good enough to tell whether there is one, and there is no `agreement`.
    """
    speeds, shifts_s, inverse_transform = _transform(excerpts.bands, excerpts.band_hz, like=excerpts.phases)
    lags_s, terms, bound = _cross_spectrum(excerpts, leader)
    cross = run_sums(terms, POOL_FRAMES // FRAME_STEP)
    (count, pools), pool_s = cross.shape[-2:], POOL_FRAMES * excerpts.hop_s
    local_s = _spaced(-(pools - 1) * pool_s / 2, pool_s, pools, like=speeds)  # from an excerpt's middle
    step, finest = (0.25 / (BAND_HZ[1] * (start_s + (pools - 0.5) * pool_s)) for start_s in (0, excerpts.last_start_s))

    # Each excerpt by itself gives the drift roughly, and all in phase with one another give it exactly.
    drift = _best_drift(cross, turns := speeds * local_s, FASTEST_DRIFT, step := min(FASTEST_DRIFT, step))
    chunks = run_sums(cross * phasors(drift.unsqueeze(-1) * turns).unsqueeze(-2), CHUNK_POOLS)
    middles_s = _spaced(pools * pool_s / 2, excerpts.apart_s, count, like=speeds)
    centre_s = lags_s - drift * middles_s
    if exactly or count > 1:
        cross = cross * phasors(-speeds * lags_s.unsqueeze(-2)).unsqueeze(-1)
        chunks = chunks * phasors(-speeds * centre_s.unsqueeze(-2)).unsqueeze(-1)
        turns = speeds * (middles_s.unsqueeze(-1) + run_sums(local_s, CHUNK_POOLS) / CHUNK_POOLS).flatten()
        fine = _best_drift(chunks.flatten(-2).unsqueeze(-2), turns, step, min(step / 24, finest / 2))
        drift, clearest = drift + fine, power(chunks).sum((-3, -1)).argmax(-1, keepdim=True)
        centre_s = (lags_s - drift * middles_s).gather(-1, clearest)
        chunks = chunks * phasors(fine.unsqueeze(-1) * turns + speeds * centre_s.unsqueeze(-2)).view(chunks.shape)
    total = chunks.sum((-2, -1))  # its delays count from `centre_s`
    shared, shared_without = _shared_information(torch.stack([total, cross.sum((-2, -1))]) / nonzero(bound))
    centred = total * nonzero(total.abs()).rsqrt()
    # The magnitude finds a reversed microphone's peak too.
    correlation, delays_s = products(centred, inverse_transform).abs(), centre_s + shifts_s
    peak, best = correlation.max(-1, keepdim=True)
    correlation = correlation / nonzero(peak)
    in_reach, clarity = (correlation * (delays_s.abs() <= acoustic_s)).amax(-1), correlation.square().mean(-1)
    delay_s = delays_s.gather(-1, best).squeeze(-1)
    measured = [delay_s, drift.squeeze(-1), shared / nonzero(shared_without), nonzero(clarity).rsqrt(), in_reach]
    # By chance, the terms would add up in power.
    return [*measured, (power(total) / nonzero(power(terms).sum((-2, -1)))).mean(-1)] if exactly else measured


@table
def _transform(bands: range, band_hz: float, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The angular frequencies (band, 1), the delays to try, and how each turns each band."""
    speeds = torch.arange(bands.start, bands.stop, dtype=dtype, device=device).unsqueeze(-1) * (2 * math.pi * band_hz)
    delays_s = _grid(DELAY_REACH_S, DELAY_STEP_S, speeds)
    return speeds, delays_s, phasors(speeds * delays_s)


def _cross_spectrum(excerpts: Excerpts, leader: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each channel against the leader.

    Returns:
        Its lag (..., channel, excerpt), in seconds of whole frames; its cross-spectrum at that lag, which is
        (..., channel, band, excerpt, frame); and the most that each band of that could add up to.
    """
    phases, hop_s, frames = excerpts.phases, excerpts.hop_s, excerpts.phases.shape[-1]
    led = phases.gather(-4, leader[..., None, None, None, None].expand(*phases.shape[:-4], 1, *phases.shape[-3:]))
    latest_s, spare = excerpts.last_start_s + frames * hop_s, -frames % (POOL_FRAMES * CHUNK_POOLS)
    reach = min(frames // 2, math.ceil((LONGEST_DELAY_S + FASTEST_DRIFT * latest_s) / hop_s))
    lags = _frame_lags(phases, led, reach)
    led = pad(led[..., ::FRAME_STEP].conj(), (0, spare // FRAME_STEP))
    wanted = torch.arange(0, frames + spare, FRAME_STEP, device=led.device) + lags[..., None, :, None]
    shifted = pad(phases, (reach, reach + spare)).gather(-1, wanted.expand(*phases.shape[:-1], -1))
    bound = (real_parts(shifted).norm(dim=-1) * real_parts(led).norm(dim=-1)).sum(-1)
    return (lags - reach) * hop_s, shifted * led, bound


def _shared_information(coherence: Tensor) -> Tensor:
    """It is ruled by the bands in which even the echoes agree, which a drift spoils and a talker's walk does not."""
    return -(1.001 - power(coherence)).log().sum(-1)


def _frame_lags(own: Tensor, led: Tensor, reach: int) -> Tensor:
    """Counted from `-reach`."""
    own, led = (x[..., : 2 * PIECE_BANDS : 2, :, :] for x in (own, led))
    spare, size = -led.shape[-1] % PIECE_FRAMES, 2 ** math.ceil(math.log2(PIECE_FRAMES + 2 * reach))
    pieces = pad(own, (reach, spare + size - PIECE_FRAMES - reach)).unfold(-1, size, PIECE_FRAMES)
    led = pad(led, (0, spare)).unflatten(-1, (-1, PIECE_FRAMES))
    correlations = torch.fft.ifft(torch.fft.fft(pieces) * torch.fft.fft(led, size).conj())
    return power(correlations[..., : 2 * reach + 1]).sum((-4, -2)).argmax(-1)


def _best_drift(cross: Tensor, turns: Tensor, reach: float, step: float) -> Tensor:
    """(..., 1) for (..., band, excerpt, time), whose excerpts are not added in phase.

    `turns` (band, time) are the angles by which a drift of one would turn it.
    """
    drifts, rows = _grid(reach, step, turns), cross[..., ::2, :, :].movedim(-3, 0)
    parts = (phasors(turns[::2, :, None] * part) for part in drifts.split(DRIFTS_AT_ONCE))
    scores = torch.cat(
        [power(rows.flatten(1, -2).bmm(part)).view(*rows.shape[:-1], -1).sum((0, -2)) for part in parts], -1
    )
    return drifts.take(scores.argmax(-1, keepdim=True))


def _grid(reach: float, step: float, like: Tensor) -> Tensor:
    steps = math.ceil(reach / step)
    return _spaced(-steps * step, step, 2 * steps + 1, like)


def _spaced(first: float, step: float, count: int, like: Tensor) -> Tensor:
    return torch.linspace(first, first + (count - 1) * step, count, dtype=like.dtype, device=like.device)
