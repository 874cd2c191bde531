"""Sounds that the recorded ones lack: whispers, halting speech, tunes, machines and knocks."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal import fftconvolve, find_peaks, resample_poly
from scipy.signal.windows import tukey

from scripts.training.sounds import RATE
from torchsep.evaluation.synthetic import voice
from torchsep.functional import istft, stft

SYNTHETIC_VOICES, SYNTHETIC_S = 48, 8


def equaliser(hz: np.ndarray, spread_db: float, random: np.random.Generator) -> np.ndarray:
    """Smooth random gains."""
    return np.interp(hz, np.geomspace(60, 8000, 8), 10 ** (random.normal(0, spread_db, 8) / 20)).astype(np.float32)


def coloured(
    sound: np.ndarray, spread_db: float, random: np.random.Generator, band_hz: tuple[float, float] = (20, RATE)
) -> np.ndarray:
    """Through an `equaliser` for each row, and a band-pass."""
    hz = fft.rfftfreq(sound.shape[-1], 1 / RATE).clip(1).astype(np.float32)
    gains = np.reshape([equaliser(hz, spread_db, random) for _ in np.atleast_2d(sound)], (*sound.shape[:-1], -1))
    gains /= np.sqrt((1 + (band_hz[0] / hz) ** 4) * (1 + (hz / band_hz[1]) ** 16))
    return fft.irfft(fft.rfft(sound.astype(np.float32)) * gains)


def synthetic_voice(samples: int, random: np.random.Generator) -> np.ndarray:
    """Of the kind in the demo, which a user expects to count as talkers. They are slow to make, and so are reused."""
    sound, pace = _synthetic_voice(int(random.integers(SYNTHETIC_VOICES))), int(random.integers(18, 23))
    return np.resize(np.roll(resample_poly(sound, 20, pace), random.integers(len(sound))), samples)


@cache
def _synthetic_voice(number: int) -> np.ndarray:
    random = np.random.default_rng([SYNTHETIC_VOICES, number])
    return voice(SYNTHETIC_S * RATE, RATE, random.uniform(100, 250), random).astype(np.float32)


def whispered(speech: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Noise under the speech's spectral envelope."""
    cepstrum = torch.fft.irfft((stft(torch.from_numpy(speech), 512, 128).abs() + 1e-6).log(), dim=0)
    kept = int(random.integers(18, 32))
    cepstrum[kept:-kept] = 0
    noise = stft(torch.from_numpy(random.standard_normal(len(speech))), 512, 128)
    whisper = istft(noise * torch.fft.rfft(cepstrum, dim=0).real.exp(), 512, 128, len(speech)).numpy()
    return coloured(whisper, 2, random, (random.uniform(100, 700), RATE))


def halting(speech: np.ndarray, repeats: Sequence[int], random: np.random.Generator) -> np.ndarray:
    """A syllable or two at a time, perhaps said again and again, as in spelling, counting or calling."""
    loudness = uniform_filter1d(np.abs(speech), RATE // 20)
    dips = find_peaks(-loudness, distance=RATE // 4)[0]
    words = [word for word in np.split(speech, dips) if np.abs(word).max() > 0.2 * np.abs(speech).max()]
    pause_s, pieces = random.uniform(0.05, 0.5), []
    for word in words:
        pause = np.zeros(int(pause_s * random.uniform(0.5, 1.5) * RATE))
        pieces += [word * tukey(len(word), 0.15), pause] * random.choice(repeats)
    return np.resize(np.concatenate(pieces), len(speech))


def sibilance(speech: np.ndarray) -> np.ndarray:
    """From 0 where a voice's low frequencies prevail to 1 where its high ones do, for each sample."""
    high, both = (uniform_filter1d(np.square(x), RATE // 50).clip(0) for x in (np.diff(speech, prepend=0), speech))
    return (high / (both + 1e-12)).clip(0, 1).astype(np.float32)


def disguised(noises: Sequence[np.ndarray], random: np.random.Generator) -> np.ndarray:
    """The first of two, perhaps backwards, at another pitch or with the second, lest it be learnt by heart."""
    first, second = noises
    if random.uniform() < 0.4:
        first = np.resize(resample_poly(first, 10, random.integers(6, 18)), len(first))
    return first[:: random.choice([1, 1, 1, -1])] + random.choice([0, 0, 0, 0.5]) * second


def tune(samples: int, random: np.random.Generator) -> np.ndarray:
    """One to three instruments, struck or blown, some with vibrato and rests."""
    sound, beat_s = np.zeros(samples), random.uniform(0.1, 0.45)
    for _ in range(random.integers(1, 4)):
        lowest_hz, decay_s = np.exp(random.uniform(np.log([70, 0.08]), np.log([600, 4])))
        overtones = np.arange(1, random.integers(3, 16))
        timbre = overtones ** -random.uniform(0, 2) * random.lognormal(0, 0.6, len(overtones))
        cycle = timbre @ np.sin(2 * np.pi * overtones[:, None] * np.arange(1024) / 1024)
        vibrato, attack_s, rests = (
            random.choice([0, 0.003, 0.012]),
            random.choice([0.003, 0.03]),
            random.uniform(0, 0.4),
        )
        start = 0
        while start < samples:
            time_s = np.arange(min(samples - start, int(beat_s * random.choice([1, 1, 2, 4]) * RATE))) / RATE
            pitch_hz = lowest_hz * 2 ** (random.integers(15) / 12) * (1 + vibrato * np.sin(35 * time_s))
            envelope = np.exp(-time_s / decay_s) * (np.minimum(time_s, time_s[::-1]) / attack_s).clip(max=1)
            note = cycle[(pitch_hz.cumsum() / RATE * 1024).astype(int) % 1024] * envelope / cycle.std()
            sound[start : start + len(note)] += note * random.uniform(0.4, 1) * (random.uniform() > rests)
            start += len(note)
    return sound


def machine(samples: int, random: np.random.Generator) -> np.ndarray:
    """A rush of air that may throb, and a hum."""
    turn = 2 * np.pi * np.arange(samples) / RATE
    rush = coloured(random.standard_normal(samples), 9, random)
    hum_hz = random.uniform(45, 300)
    hum = sum(random.lognormal() / k * np.sin(k * hum_hz * turn) for k in range(1, random.integers(2, 8)))
    throb = 1 + random.uniform() ** 2 * np.sin(random.uniform(0.3, 12) * turn)
    return throb * rush / rush.std() + random.choice([0, 0.3, 1, 3]) * hum


def knocks(samples: int, random: np.random.Generator) -> np.ndarray:
    """A few things that are struck at random, each with its own ring."""
    time_s, sound = np.arange(RATE // 2) / RATE, random.choice([0.001, 0.03]) * random.standard_normal(samples)
    for _ in range(random.integers(1, 6)):
        modes_hz, decays_s = random.uniform(200, 7000, (5, 1)), random.uniform(0.005, 0.1, (5, 1))
        ring = random.uniform() * (np.sin(2 * np.pi * modes_hz * time_s) * np.exp(-time_s / decays_s)).sum(0)
        ring += random.standard_normal(len(time_s)) * np.exp(-time_s / random.uniform(0.002, 0.02))
        strikes = (random.uniform(size=samples) < random.uniform(0.5, 5) / RATE) * random.standard_normal(samples)
        sound += fftconvolve(strikes, ring)[:samples]
    return sound
