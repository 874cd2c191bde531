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

from torchsep.functional.support.levels import band_energy
from torchsep.functional.support.linalg import nonzero, power
from torchsep.functional.support.precision import full_precision

BAND_HZ = (100.0, 3000.0)
LONGEST_DELAY_S, FASTEST_DRIFT = 0.55, 250e-6
POOL_FRAMES, CHUNK_POOLS = 8, 4
PIECE_FRAMES, PIECE_BANDS = 256, 24  # so short and so low that drift does not blur a lag in frames
DELAY_REACH_S, DELAY_STEP_S = 0.024, 2e-5


class Excerpt(NamedTuple):
    phases: Tensor  # (channel, band, frame), at unit magnitude but where the sound is faint
    frequencies_hz: Tensor
    start_s: float
    hop_s: float


class Timing(NamedTuple):
    """What a channel hears at time t, the leader heard `delay_s` + `drift` t earlier. Each is (channel,)."""

    delay_s: Tensor
    drift: Tensor
    drift_gain: Tensor  # how many times more the channels share with the drift undone
    clarity: Tensor  # the correlation's peak over its root mean square
    in_reach: Tensor  # the best correlation at a delay that sound itself may take, as a share of the peak


def take_excerpt(spectrum: Tensor, sample_rate: int, start_s: float, hop_s: float) -> Excerpt:
    """From (channel, freq, frame)."""
    band_hz = sample_rate / 2 / (spectrum.shape[-2] - 1)
    first, last = (min(spectrum.shape[-2] - 1, round(hz / band_hz)) for hz in BAND_HZ)
    bands = spectrum.detach()[:, first : last + 1]
    powers = power(bands)
    phases = (bands * nonzero(powers + 0.01 * powers.mean(-1, keepdim=True)).rsqrt()).to(torch.complex64)
    frequencies_hz = torch.arange(first, last + 1, dtype=torch.float64, device=bands.device) * band_hz
    return Excerpt(phases, frequencies_hz, start_s, hop_s)


@full_precision
def measure_timing(excerpts: Sequence[Excerpt], leader: int, channels: Sequence[int], acoustic_s: float) -> Timing:
    """The excerpts are equally long. `acoustic_s` is the longest that sound takes between microphones."""
    frequencies_hz, hop_s = excerpts[0].frequencies_hz, excerpts[0].hop_s
    lags, pools, sizes = zip(*(_cross_spectrum(excerpt, leader, list(channels)) for excerpt in excerpts), strict=True)
    lags_s, cross = torch.stack(lags, -1) * hop_s, torch.stack(pools, -2)
    local_s = (torch.arange(cross.shape[-1], device=cross.device).double() + 0.5) * POOL_FRAMES * hop_s
    times_s = local_s.new_tensor([excerpt.start_s for excerpt in excerpts]).unsqueeze(-1) + local_s

    # Each excerpt by itself gives the drift roughly, and all in phase with one another give it exactly.
    step = min(FASTEST_DRIFT, _drift_step(float(local_s[-1])))
    rough = _best_drift(cross, frequencies_hz, local_s, FASTEST_DRIFT, step)
    chunks = _pooled(cross * _turn(frequencies_hz.view(-1, 1, 1) * times_s * rough.view(-1, 1, 1, 1)), CHUNK_POOLS)
    chunks, chunks_s = chunks.flatten(-2), (_pooled(times_s, CHUNK_POOLS) / CHUNK_POOLS).flatten()
    fine = _best_drift(
        chunks.unsqueeze(-2), frequencies_hz, chunks_s, step, min(step / 24, _drift_step(float(times_s[-1, -1])) / 2)
    )
    total = (chunks * _turn(frequencies_hz.unsqueeze(-1) * chunks_s * fine.view(-1, 1, 1))).sum(-1)
    size = nonzero(torch.stack(sizes).sum(0))
    gain = _shared_information(total / size) / nonzero(_shared_information(cross.sum((-2, -1)) / size))

    starts_s = lags_s - (rough + fine).unsqueeze(-1) * times_s.mean(-1)
    centre_s = starts_s.gather(-1, power(chunks.unflatten(-1, (len(excerpts), -1))).sum((1, 3)).argmax(-1, True))
    centred = total * _turn(frequencies_hz * centre_s) / nonzero(total.abs()).sqrt()
    correlation, shifts_s = _correlation(centred, float(frequencies_hz[1] - frequencies_hz[0]))
    peak, best = correlation.max(-1)
    in_reach = (correlation * ((centre_s + shifts_s).abs() <= acoustic_s)).amax(-1) / nonzero(peak)
    clarity = peak / nonzero(correlation.square().mean(-1)).sqrt()
    return Timing(centre_s.squeeze(-1) + shifts_s[best], rough + fine, gain, clarity, in_reach)


def _cross_spectrum(excerpt: Excerpt, leader: int, channels: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """Each channel's lag in frames, its cross-spectrum with the leader (channel, band, pool), and that one's bound."""
    phases, led = excerpt.phases, excerpt.phases[leader]
    frames = phases.shape[-1]
    latest_s = excerpt.start_s + frames * excerpt.hop_s
    reach = min(frames // 2, math.ceil((LONGEST_DELAY_S + FASTEST_DRIFT * latest_s) / excerpt.hop_s))
    low = phases[:, : 2 * PIECE_BANDS : 2]
    lags, conjugate = _frame_lags(low[channels], low[leader], reach), led.conj().resolve_conj()
    pools, energies, spare = [], [], -frames % (POOL_FRAMES * CHUNK_POOLS)
    for channel, lag in zip(channels, lags.tolist(), strict=True):
        shifted = pad(phases[channel], (-lag, lag)) if lag else phases[channel]
        pools.append(_pooled(pad(shifted * conjugate, (0, spare)), POOL_FRAMES))
        energies.append(band_energy(shifted))
    lags = lags.double()
    turn = _turn(-excerpt.frequencies_hz * lags.unsqueeze(-1) * excerpt.hop_s).unsqueeze(-1)
    return lags, torch.stack(pools) * turn, (torch.stack(energies) * band_energy(led)).sqrt()


def _correlation(cross: Tensor, band_hz: float) -> tuple[Tensor, Tensor]:
    """Its magnitude, which finds a reversed microphone's peak too, and the delay of each of its values."""
    size = round(1 / (band_hz * DELAY_STEP_S))
    steps = _grid(DELAY_REACH_S / DELAY_STEP_S, 1, cross.real).long()
    return torch.fft.ifft(cross, size)[:, steps % size].abs(), steps.double() / (size * band_hz)


def _shared_information(coherence: Tensor) -> Tensor:
    """It is ruled by the bands in which even the echoes agree, which a drift spoils and a talker's walk does not."""
    return -(1.001 - power(coherence)).log().sum(-1)


def _frame_lags(own: Tensor, led: Tensor, reach: int) -> Tensor:
    spare = -led.shape[-1] % PIECE_FRAMES
    pieces = pad(own, (reach, reach + spare)).unfold(-1, PIECE_FRAMES + 2 * reach, PIECE_FRAMES)
    led = pad(led, (0, spare)).unflatten(-1, (-1, PIECE_FRAMES))
    size = 2 ** math.ceil(math.log2(pieces.shape[-1]))
    correlations = torch.fft.ifft(torch.fft.fft(pieces, size) * torch.fft.fft(led, size).conj())
    return power(correlations[..., : 2 * reach + 1]).sum((1, 2)).argmax(-1) - reach


def _best_drift(cross: Tensor, frequencies_hz: Tensor, times_s: Tensor, reach: float, step: float) -> Tensor:
    """For (channel, band, excerpt, time), whose excerpts are not added in phase."""
    drifts = _grid(reach, step, frequencies_hz)
    cycles = frequencies_hz.view(-1, 1, 1) * (times_s - times_s.mean()).unsqueeze(-1)
    rows = cross[:, ::2].transpose(0, 1).flatten(1, 2)
    scores = torch.cat(
        [power(rows @ _turn(cycles[::2].float() * part.float())).sum(0) for part in drifts.split(64)], -1
    )
    return drifts[scores.unflatten(0, (len(cross), -1)).sum(1).argmax(-1)]


def _drift_step(duration_s: float) -> float:
    return 0.25 / (BAND_HZ[1] * duration_s)


def _grid(reach: float, step: float, like: Tensor) -> Tensor:
    steps = math.ceil(reach / step)
    return torch.arange(-steps, steps + 1, dtype=like.dtype, device=like.device) * step


def _turn(cycles: Tensor) -> Tensor:
    angle = 2 * math.pi * cycles.frac().float()
    return torch.complex(angle.cos(), angle.sin())


def _pooled(values: Tensor, size: int) -> Tensor:
    return values.unflatten(-1, (-1, size)).sum(-1)
