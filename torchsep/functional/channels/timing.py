"""How far channels lag behind one of them, and how fast their clocks run away from it.

A delay d(t) turns the cross-spectrum of two channels by 2 pi f d(t). The drift is the slope of d that makes the
cross-spectrum add up best over time, whoever speaks and from where. The delay is then the peak of GCC-PHAT.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.linalg import nonzero, power, real_parts, run_sums
from torchsep.functional.support.precision import full_precision
from torchsep.functional.support.tables import table

BAND_HZ = (100.0, 3000.0)
LONGEST_DELAY_S, FASTEST_DRIFT = 0.55, 250e-6
POOL_FRAMES, CHUNK_POOLS, FRAME_STEP = 8, 4, 2
PIECE_FRAMES, PIECE_BANDS = 256, 24  # so short and so low that drift does not blur a lag in frames
DELAY_REACH_S, DELAY_STEP_S = 0.024, 4e-5
DRIFTS_AT_ONCE = 64  # an hour's recording has a thousand to try


class Excerpt(NamedTuple):
    phases: Tensor  # (..., channel, band, frame), at unit magnitude but where the sound is faint
    bands: range
    band_hz: float
    start_s: float
    hop_s: float


class Timing(NamedTuple):
    """What a channel hears at time t, the leader heard `delay_s` + `drift` t earlier. Each is (..., channel)."""

    delay_s: Tensor
    drift: Tensor
    drift_gain: Tensor  # how many times more the channels share with the drift undone
    clarity: Tensor  # the correlation's peak over its root mean square
    in_reach: Tensor  # the best correlation at a delay that sound itself may take, as a share of the peak


def take_excerpt(spectrum: Tensor, sample_rate: int, start_s: float, hop_s: float) -> Excerpt:
    """From (..., channel, freq, frame)."""
    band_hz = sample_rate / 2 / (spectrum.shape[-2] - 1)
    first, last = (min(spectrum.shape[-2] - 1, round(hz / band_hz)) for hz in BAND_HZ)
    bands = spectrum.detach()[..., first : last + 1, :]
    powers = power(bands)
    scale = nonzero(powers.add_(powers.mean(-1, keepdim=True), alpha=0.01)).rsqrt_()
    return Excerpt((bands * scale).to(torch.complex64), range(first, last + 1), band_hz, start_s, hop_s)


@full_precision
def measure_timing(excerpts: Sequence[Excerpt], leader: Tensor, acoustic_s: Tensor | float) -> Timing:
    """Of each channel against the `leader` (...). The excerpts are equally long.

    `acoustic_s` (..., 1, 1) is the longest that sound takes between microphones.
    """
    lags, pools, sizes = zip(*(_cross_spectrum(excerpt, leader) for excerpt in excerpts), strict=True)
    _, bands, band_hz, _, hop_s = excerpts[0]
    hz, shifts_s, inverse_transform = _transform(bands, band_hz, like=pools[0])
    lags_s, count, pool_s = torch.stack(lags, -1).double() * hop_s, pools[0].shape[-1], POOL_FRAMES * hop_s
    cross = torch.stack(pools, -2) * _turn(-hz * lags_s.unsqueeze(-2)).unsqueeze(-1)  # (..., band, excerpt, pool)
    local_s = torch.arange(0.5, count, dtype=hz.dtype, device=hz.device) * pool_s
    times_s = torch.stack([local_s + excerpt.start_s for excerpt in excerpts])
    step, finest = (0.25 / (BAND_HZ[1] * (start_s + (count - 0.5) * pool_s)) for start_s in (0, excerpts[-1].start_s))

    # Each excerpt by itself gives the drift roughly, and all in phase with one another give it exactly.
    rough = _best_drift(cross, hz, local_s, FASTEST_DRIFT, step := min(FASTEST_DRIFT, step))
    chunks = run_sums(cross * _turn(rough.unsqueeze(-1) * (hz.unsqueeze(-1) * times_s)), CHUNK_POOLS)
    chunks_s = run_sums(times_s, CHUNK_POOLS).flatten() / CHUNK_POOLS
    fine = _best_drift(chunks.flatten(-2).unsqueeze(-2), hz, chunks_s, step, min(step / 24, finest / 2))
    total = (chunks.flatten(-2) * _turn(fine * (hz * chunks_s))).sum(-1)
    coherences = torch.stack([total, cross.sum((-2, -1))]) / nonzero(torch.stack(sizes).sum(0))
    shared, shared_without = _shared_information(coherences)

    drift = (rough + fine).squeeze(-1)
    clearest = power(chunks).sum((-3, -1)).argmax(-1, keepdim=True)
    centre_s = torch.addcmul(lags_s, drift, times_s.mean(-1), value=-1).gather(-1, clearest)
    centred = total * _turn(hz.mT * centre_s) * nonzero(total.abs()).rsqrt()
    # The magnitude finds a reversed microphone's peak too.
    correlation, delays_s = (centred @ inverse_transform).abs(), centre_s + shifts_s
    peak, best = correlation.max(-1, keepdim=True)
    in_reach = (correlation * (delays_s.abs() <= acoustic_s)).amax(-1, keepdim=True) / nonzero(peak)
    clarity = peak * nonzero(correlation.square().mean(-1, keepdim=True)).rsqrt()
    gain = shared / nonzero(shared_without)
    return Timing(*(x.squeeze(-1) for x in (delays_s.gather(-1, best), drift, gain, clarity, in_reach)))


@table
def _transform(bands: range, band_hz: float, _: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The frequencies (band, 1), the delays to try, and how each turns each band."""
    hz = torch.arange(bands.start, bands.stop, dtype=torch.float64, device=device).unsqueeze(-1) * band_hz
    delays_s = _grid(DELAY_REACH_S, DELAY_STEP_S, hz)
    return hz, delays_s, _turn(hz * delays_s)


def _cross_spectrum(excerpt: Excerpt, leader: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each channel's lag in frames, its cross-spectrum with the leader (..., channel, band, pool), and its bound."""
    phases, frames = excerpt.phases, excerpt.phases.shape[-1]
    led = phases.gather(-3, leader[..., None, None, None].expand(*phases.shape[:-3], 1, *phases.shape[-2:]))
    latest_s = excerpt.start_s + frames * excerpt.hop_s
    reach = min(frames // 2, math.ceil((LONGEST_DELAY_S + FASTEST_DRIFT * latest_s) / excerpt.hop_s))
    lags = _frame_lags(phases[..., : 2 * PIECE_BANDS : 2, :], led[..., : 2 * PIECE_BANDS : 2, :], reach)
    led = pad(led, (0, -frames % (POOL_FRAMES * CHUNK_POOLS)))[..., ::FRAME_STEP].contiguous()
    wanted = torch.arange(0, FRAME_STEP * led.shape[-1], FRAME_STEP, device=led.device) + lags[..., None, None]
    inside = wanted.clamp(0, frames - 1)
    shifted = phases.gather(-1, inside.expand(*phases.shape[:-1], -1)) * (inside == wanted)
    pools = run_sums(shifted * led.conj().resolve_conj(), POOL_FRAMES // FRAME_STEP)
    return lags, pools, real_parts(shifted).norm(dim=-1) * real_parts(led).norm(dim=-1)


def _shared_information(coherence: Tensor) -> Tensor:
    """It is ruled by the bands in which even the echoes agree, which a drift spoils and a talker's walk does not."""
    return -(1.001 - power(coherence)).log().sum(-1, keepdim=True)


def _frame_lags(own: Tensor, led: Tensor, reach: int) -> Tensor:
    spare = -led.shape[-1] % PIECE_FRAMES
    pieces = pad(own, (reach, reach + spare)).unfold(-1, PIECE_FRAMES + 2 * reach, PIECE_FRAMES)
    led = pad(led, (0, spare)).unflatten(-1, (-1, PIECE_FRAMES))
    size = 2 ** math.ceil(math.log2(pieces.shape[-1]))
    correlations = torch.fft.ifft(torch.fft.fft(pieces, size) * torch.fft.fft(led, size).conj())
    return power(correlations[..., : 2 * reach + 1]).sum((-3, -2)).argmax(-1) - reach


def _best_drift(cross: Tensor, hz: Tensor, times_s: Tensor, reach: float, step: float) -> Tensor:
    """(..., 1, 1) for (..., band, excerpt, time), whose excerpts are not added in phase."""
    drifts, cycles = _grid(reach, step, hz), (hz[::2] * (times_s - times_s.mean())).float().unsqueeze(-1)
    rows = cross[..., ::2, :, :].movedim(-3, 0)
    scores = [power(rows.flatten(1, -2) @ _turn(cycles * part)).sum(0) for part in drifts.float().split(DRIFTS_AT_ONCE)]
    return drifts[torch.cat(scores, -1).view(*rows.shape[1:-1], -1).sum(-2).argmax(-1)][..., None, None]


def _grid(reach: float, step: float, like: Tensor) -> Tensor:
    steps = math.ceil(reach / step)
    return torch.arange(-steps, steps + 1, dtype=like.dtype, device=like.device) * step


def _turn(cycles: Tensor) -> Tensor:
    angle = 2 * math.pi * cycles.frac().float()
    return torch.complex(angle.cos(), angle.sin())
