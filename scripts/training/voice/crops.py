"""Batches of short crops, as mel bands. Each is spoilt in a new way, so that only the voice is left to go by."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool1d

from scripts.training.sounds import RATE
from torchsep.functional.support.linalg import power
from torchsep.networks.voice import BANDS, mel_bands
from torchsep.nn import STFT

BATCH, FRAMES = 64, 96
SPEEDS = 0.84, 0.92, 1.0, 1.09, 1.19  # a voice at another speed counts as another person
SEPARATED_SHARE = 0.35  # of the crops; the others are of dry speech, and their faults are imitated
PAUSE_FRAMES, PAUSE_LEVEL = 17, 0.03  # longer pauses are shortened
LOWEST_BIN = 6  # that counts as speech and not as hum
NARROW_SHARE, NARROW_BANDS = 0.1, 97  # as in audio at 8 kHz
WIENER_FLOOR = 0.3


class Crops:
    """They draw from torch's global random numbers."""

    def __init__(self, sounds: Sequence[tuple[Tensor, list[Tensor]]]) -> None:
        """Each voice as it was recorded, and its separated turns."""
        listed = [(who, k == 0, x) for who, (dry, tracks) in enumerate(sounds) for k, x in enumerate([dry, *tracks])]
        bands = [_at_each_speed(sound) for *_, sound in listed]
        self.people, self.bands = len(sounds) * len(SPEEDS), torch.cat(bands, 1)
        self.who, self.is_dry = torch.tensor([row[:2] for row in listed]).T
        self.lengths = torch.tensor([own.shape[1] for own in bands])
        self.starts = self.lengths.cumsum(0) - self.lengths
        dry, tracks = self.is_dry * self.lengths.sqrt(), 1 - self.is_dry
        self.chances = (1 - SEPARATED_SHARE) * dry / dry.sum() + SEPARATED_SHARE * tracks / tracks.sum().clamp(min=1)
        hiss = mel_bands(power(STFT(RATE)(torch.randn(60 * RATE))), RATE)
        self.hiss = hiss / hiss.mean(0)

    def draw(self) -> tuple[Tensor, Tensor]:
        """Bands (crop, frame, band), and each crop's person."""
        sound, speed = torch.multinomial(self.chances, BATCH, True), torch.randint(len(SPEEDS), (BATCH,))
        frames = self.starts[sound, None] + _runs(self.lengths[sound, None])
        bands = _rows(self.bands.flatten(0, 1), speed[:, None] * self.bands.shape[1] + frames).float()
        hiss, is_dry = _rows(self.hiss, _runs(torch.tensor(len(self.hiss)))), self.is_dry[sound, None, None]
        bands = bands + hiss * ((is_dry * _echoes()) @ bands)
        leak, noise = bands.roll(1, 0) * 10 ** _uniform(-4, -1), _colour(6, 5) * 10 ** _uniform(-3.5, -0.8)
        unwanted = (leak + noise * hiss.flip(0)) * (is_dry + 0.1)
        bands = bands + unwanted
        wiener_gain = (bands / (bands + unwanted * _uniform(0, 3))).clamp(min=WIENER_FLOOR)
        top = torch.where(_uniform(0, 1) < NARROW_SHARE, NARROW_BANDS, _uniform(0.875, 1.25) * BANDS)
        channel = _colour(8, 4.5) * _colour(64, 2) * (torch.arange(BANDS) < top)
        return bands * wiener_gain.square() * channel, self.who[sound] * len(SPEEDS) + speed


def _at_each_speed(sound: Tensor) -> Tensor:
    """(speed, frame, band). A sample rate that is given wrongly moves pitch and formants, and keeps the tempo."""
    powers = power(STFT(RATE)(sound))
    energy = powers[LOWEST_BIN:].sum(0)
    loudest = max_pool1d(energy[None], PAUSE_FRAMES, 1, PAUSE_FRAMES // 2)[0]
    powers = powers[:, loudest >= PAUSE_LEVEL * energy.mean()]
    bands = torch.stack([mel_bands(powers, round(speed * RATE)) for speed in SPEEDS])
    return (bands / powers.mean()).bfloat16()


def _runs(lengths: Tensor) -> Tensor:
    """(crop, frame): frames in a row from a random start, which wrap around."""
    return ((torch.rand(BATCH, 1) * lengths).long() + torch.arange(FRAMES)) % lengths


def _rows(table: Tensor, rows: Tensor) -> Tensor:
    return table.index_select(0, rows.flatten()).unflatten(0, rows.shape)


def _echoes() -> Tensor:
    """(crop, frame, earlier frame): what dereverberation leaves of a room."""
    lag = torch.arange(FRAMES)[:, None] - torch.arange(FRAMES)
    return 10 ** _uniform(-2.5, -0.7) * (-lag / _uniform(1, 6)).clamp(-30, 0).exp() * (lag > 1)


def _colour(knots: int, spread_db: float) -> Tensor:
    """(crop, 1, band): random gains for powers."""
    curve = interpolate(torch.randn(BATCH, 1, knots), BANDS, mode="linear", align_corners=True)
    return 10 ** (curve * spread_db * _uniform(0, 2) / 10)


def _uniform(low: float, high: float) -> Tensor:
    return torch.empty(BATCH, 1, 1).uniform_(low, high)
