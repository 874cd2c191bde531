"""Draws the scenes that the judge learns from. When a recording goes wrong, its kind belongs here."""

import io
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import soundfile
import torch
from scipy import fft
from scipy.signal import lfilter, oaconvolve, resample_poly

from scripts.training import synthesis
from scripts.training.rooms import Room, draw_device
from scripts.training.sounds import RATE, Library
from scripts.training.synthesis import coloured
from torchsep import MicArray
from torchsep.evaluation.mixing import at_peak
from torchsep.evaluation.rooms import crossfades
from torchsep.functional.localization.steering import diffuse_coherence

WALKERS, SEATED = "two walkers", "seated turns"  # the second is like a window of a meeting
OTHER_WALKERS = "one or three walkers"  # lest the judge take any walking for two people
CALL = "panned apart"  # in stereo, as in a call or a podcast
PANEL = "a row at once"
CLIPS = {"any": 0.57, WALKERS: 0.16, OTHER_WALKERS: 0.05, SEATED: 0.06, CALL: 0.09, PANEL: 0.07}
WALKERS_MICROPHONES, WALK_M_PER_S, POSTURE_M = 4, (0.05, 0.5), (0.06, 0.06, 0.02)
TALKERS = (0.06, 0.24, 0.33, 0.22, 0.11, 0.025, 0.015)  # the chances of none, one, two and so on
COUNTS = {WALKERS: [2], OTHER_WALKERS: [1, 1, 1, 3], SEATED: [1, 2, 3, 4], CALL: [1, 2, 2, 2, 2, 3], PANEL: [3, 3, 4]}
LENGTHS = {"usual": 0.75, "short": 0.21, "long": 0.04}
SECONDS = {
    "short": (1, 4),
    "usual": (4, 9),
    "long": (9, 20),
    WALKERS: (5, 15),
    OTHER_WALKERS: (5, 15),
    SEATED: (15, 20),
}
TURNS = {"at once": 0.3, "on cue": 0.12, "partly": 0.38, "in turn": 0.2}  # on cue, all start and stop together
SEATS = {"apart": 0.57, "in a row": 0.15, "close together": 0.11, "in line": 0.17}
LEVELS = {"even": 0.8, "uneven": 0.2}
DISTANCES = {"far": 0.97, "near": 0.03}
VOICES = {"plain": 0.76, "halting": 0.07, "chanting": 0.04, "loudspeaker": 0.09, "whisper": 0.04}
REPEATS = {"halting": [1, 1, 1, 2], "chanting": [3, 4, 5, 6]}  # of each word
BRIGHT_VOICES = 0.12  # their treble rises by up to 6 dB an octave
MOVEMENTS = {"still": 0.43, "turned away": 0.12, "hisses": 0.14, "sways": 0.22, "shifts": 0.06, "walks": 0.03}
CLIPS_MOVEMENTS = {WALKERS: "walks", OTHER_WALKERS: "walks", SEATED: "settles", PANEL: "still"}
NOISES = {"none": 0.25, "recorded": 0.35, "tune": 0.06, "machine": 0.07, "knocks": 0.05, "babble": 0.1, "crowd": 0.12}
NOISES_ALONE = {"none": 0.05, "recorded": 0.3, "tune": 0.1, "machine": 0.35, "knocks": 0.05, "babble": 0.15}
BACKGROUNDS = {"quiet": 0.8, "loud background": 0.14, "rumble": 0.06}
FAULTS = {"none": 0.82, "narrow band": 0.04, "clipped": 0.03, "dead channel": 0.04, "codec": 0.05, "matrixed": 0.02}
# Validation gives figures for each of these, and for the scenes that have none of them.
TROUBLES = {
    WALKERS,
    OTHER_WALKERS,
    SEATED,
    PANEL,
    "short",
    "close together",
    "in line",
    "uneven",
    "near",
    "whisper",
    "halting",
    "chanting",
    "walks",
    "loud background",
    "rumble",
    "dead channel",
}
RUNS = 256  # of frequencies, in the diffuse noise
DIRECT_S = 0.04  # later echoes are no part of a talker's track
LEFT_OF_ECHOES = 0.3  # of their amplitude, after dereverberation


class Movement(NamedTuple):
    responses: list[np.ndarray]  # (microphone, time) for each place
    shares: Iterable[np.ndarray | float]  # each place's share of each sample


class TrainingScene(NamedTuple):
    mixture: np.ndarray  # (channel, time)
    sample_rate: int
    array: MicArray | None
    speech: np.ndarray  # (talker, time): dry
    parts: np.ndarray  # (talker + 1, time): each talker's early sound at a microphone, and then all else
    troubles: frozenset[str]


class Heard(NamedTuple):
    """One source at the microphones."""

    image: np.ndarray  # (channel, time)
    early: np.ndarray  # (time,)
    late: np.ndarray

    def at(self, level_db: float, share_of_time: float = 1.0) -> "Heard":
        gain = 10 ** (level_db / 20) * share_of_time**0.5 / (self.image.std() + 1e-12)
        return Heard(*(np.float32(gain) * part for part in self))


class Draw:
    """One scene's random choices. It notes the `troubles` among them."""

    def __init__(
        self, voices: Library, noises: Library, random: np.random.Generator, clip: str | None = None, seconds: float = 0
    ) -> None:
        """The kind of `clip` and its `seconds` are drawn, unless they are given."""
        self.voices, self.noises, self.random, self.troubles = voices, noises, random, set[str]()
        self.clip = self.pick(CLIPS if clip is None else {clip: 1})
        seconds = seconds or random.uniform(*SECONDS[self.clip if self.clip in SECONDS else self.pick(LENGTHS)])
        self.samples = 2 * RUNS * fft.next_fast_len(int(seconds * RATE / 2 / RUNS), True)
        self.kind, self.device = draw_device(random)
        while self.clip == WALKERS and len(self.device) > WALKERS_MICROPHONES:
            self.kind, self.device = draw_device(random)
        self.device = self.device[:2] if self.clip == CALL else self.device
        self.room = Room.draw(self.device + random.normal(0, random.choice([0, 0.0015]), self.device.shape), random)
        count = random.choice(COUNTS[self.clip]) if self.clip in COUNTS else random.choice(len(TALKERS), p=TALKERS)
        self.count = min(int(count), len(self.device) + 1, 1 + int(seconds))
        chances = {"any": [0.1, 0.07, 0.15], CALL: [0.2, 1, 0]}.get(self.clip, [0, 0, 0])
        self.is_synthetic, self.is_panned, wears_microphones = random.uniform(size=3) < chances
        self.is_dry = self.is_panned and random.uniform() < 0.6  # as from a studio or a headset
        if self.is_panned and self.count < 4 and random.uniform() < 0.6:
            self.device = self.device[:2]
            self.room = Room.draw(self.device, random)
        self.wears_microphones = wears_microphones and self.kind == "scattered" and self.count <= len(self.device)
        self.troubles |= {"crowded"} if self.count > min(4, len(self.device)) else set()

    def pick(self, chances: dict[str, float]) -> str:
        choice = str(self.random.choice(list(chances), p=list(chances.values())))
        self.troubles |= {choice} & TROUBLES
        return choice

    def scene(self) -> TrainingScene:
        random, turns = self.random, self._turns()
        speech = [self._styled(dry, turn) for dry, turn in zip(self._voices(self.count), turns, strict=True)]
        *azimuths, noise_azimuth = self._azimuths(self.count + 1)
        spread_db = {"even": 3, "uneven": 8}[self.pick(LEVELS)]
        talkers, pans = [], self._pans()
        for talker, (dry, turn, azimuth) in enumerate(zip(speech, turns, azimuths, strict=True)):
            is_near = self.pick(DISTANCES) == "near"
            place = self.room.place(azimuth, random.uniform(*(0.15, 0.5) if is_near else (0.7, 2.8)), random)
            if self.wears_microphones:
                place = self.room.microphones[talker] + random.uniform(0.05, 0.15, 3)
            level_db = random.uniform(-spread_db, spread_db) + is_near * random.uniform(3, 15)
            talkers.append(self._heard(dry, self._movement(dry, turn, place), pans[talker]).at(level_db, turn.mean()))
        noise = (self._background() + self._point_noise(noise_azimuth)) * (0.1 if self.is_dry and self.count else 1)
        mixture, is_known = self._through_device(noise + sum(heard.image for heard in talkers))
        others = noise[0] + LEFT_OF_ECHOES * sum(heard.late for heard in talkers)
        parts = np.stack([*(heard.early for heard in talkers), others])
        rate = RATE // 2 if random.uniform() < 0.05 else RATE
        sounds = mixture, np.reshape(speech, (self.count, self.samples)), parts
        mixture, dry, parts = (resample_poly(sound, rate, RATE, -1).astype(np.float32) for sound in sounds)
        positions = random.permutation(self.device) if random.uniform() < 0.03 else self.device  # a user's mistake
        array = MicArray(positions) if is_known and random.uniform() < 0.55 else None
        return TrainingScene(mixture, rate, array, dry, parts, frozenset(self.troubles))

    def _voices(self, count: int) -> list[np.ndarray]:
        if self.is_synthetic:
            return [synthesis.synthetic_voice(self.samples, self.random) for _ in range(count)]
        return self.voices.draw(count, self.samples, self.random)

    def _azimuths(self, count: int) -> np.ndarray:
        """Mostly well apart, as a line of microphones sees them too. Some sit side by side, or one behind another."""
        random, one_sided = self.random, self.kind in ("stereo", "line")
        span = 0.8 * np.pi if one_sided else 2 * np.pi * (1 - 0.5 / count)
        seats = "in a row" if self.clip == PANEL else self.pick(SEATS)
        least = min(0.05 if seats == "close together" else 0.45, span / count)
        if seats == "in a row":
            span = min(span, 0.75 * count)
        azimuths = np.sort(random.uniform(0, span - least * (count - 1), count)) + least * np.arange(count)
        azimuths = random.permutation(azimuths + (0.1 * np.pi if one_sided else random.uniform(0, 2 * np.pi)))
        if seats == "in line":
            azimuths[1:2] = azimuths[0] + random.normal(0, 0.02)
        return azimuths

    def _pans(self) -> list[np.ndarray | None]:
        """Each talker's gains (channel, 1) in a call; None leaves them to chance."""
        if self.clip != CALL:
            return [None] * self.count
        edges = self.random.uniform(0, 0.6, 2) * self.random.choice([0, 0.2, 1, 1])
        angles = self.random.permutation(np.linspace(edges[0], np.pi / 2 - edges[1], self.count))
        return [np.array([[np.cos(angle)], [np.sin(angle)]]) for angle in angles]

    def _turns(self) -> np.ndarray:
        """(talker, time), 0 to 1."""
        if self.clip == SEATED:
            return self._conversation()
        random, count = self.random, self.count
        style = random.choice(["at once", "on cue"]) if self.clip == PANEL else self.pick(TURNS)
        starts, lengths, shortest = np.zeros(count), np.ones(count), min(1, 0.9 * RATE / self.samples)
        if style == "partly":
            lengths = random.uniform(0.1, 1.4, count).clip(shortest, 1)
            starts = random.uniform(0, 1 - lengths)
        elif style == "on cue":
            lengths *= max(shortest, random.uniform(0.5, 0.9))
            starts = random.uniform() * (1 - lengths)
        elif style == "in turn" and count:
            shares = random.dirichlet([3] * count)
            lengths = (shares * random.uniform(0.8, 1.5, count)).clip(shortest, 1)
            starts = np.minimum(shares.cumsum() - shares, 1 - lengths)
        time = np.linspace(0, 1, self.samples) - starts[:, None]
        return (np.minimum(time, lengths[:, None] - time) * self.samples / 300).clip(0, 1)

    def _conversation(self) -> np.ndarray:
        """Several turns, with gaps and overlaps. Everyone has one before anyone has a second."""
        random, time_s = self.random, np.arange(self.samples, dtype=np.float32) / RATE
        turns, order, start_s = np.zeros((self.count, self.samples), np.float32), [*range(self.count)], 0.0
        while start_s < time_s[-1] - 1:
            talker, end_s = order.pop(0) if order else random.integers(self.count), start_s + random.uniform(1, 4)
            turns[talker] += (np.minimum(time_s - start_s, end_s - time_s) * RATE / 300).clip(0, 1)
            start_s = end_s + random.uniform(-0.8, 0.6)
        return turns.clip(0, 1)

    def _styled(self, speech: np.ndarray, turn: np.ndarray) -> np.ndarray:
        random, style = self.random, self.pick(VOICES)
        if style in REPEATS:
            speech = synthesis.halting(speech, REPEATS[style], random)
        shifts = random.integers(len(speech), size=3) * (turn.mean() < 0.6)  # a brief turn must not fall in a pause
        speech = max((np.roll(speech, shift) for shift in shifts), key=lambda own: np.abs(own) @ turn)
        if style == "whisper":
            speech = synthesis.whispered(speech, random)
        elif style == "loudspeaker":
            driven = np.tanh(speech / (speech.std() + 1e-9) / random.uniform(2, 8))
            speech = coloured(driven, 4, random, (random.uniform(100, 400), random.uniform(3400, 8000)))
        if random.uniform() < (0.5 if style == "chanting" else BRIGHT_VOICES):
            speech = lfilter([1, -random.uniform(0.7, 1)], 1, speech)
        return (coloured(speech, random.choice([2.5, 2.5, 5]), random) * turn).astype(np.float32)

    def _movement(self, speech: np.ndarray, turn: np.ndarray, place: np.ndarray) -> Movement:
        random, seconds = self.random, self.samples / RATE
        style = CLIPS_MOVEMENTS.get(self.clip) or self.pick(MOVEMENTS)
        time, heading = np.linspace(0, 1, self.samples, dtype=np.float32), random.uniform(0, 2 * np.pi)
        if style == "still":
            return self._still(place)
        if style == "turned away":
            return Movement([self.room.turned_away(place, random)], [1.0])
        if style == "walks":
            route = self.room.walk(place, seconds * np.exp(random.uniform(*np.log(WALK_M_PER_S))), random)
            return Movement(self.room.walking(route, random), crossfades(time * (len(route) - 1), len(route)))
        if style == "settles":  # into a new posture for each turn
            along = (np.diff(np.sign(turn), prepend=0).clip(0).cumsum(dtype=np.float32) - 1).clip(0)
            return self._leaning(place, random.normal(0, POSTURE_M, (int(along[-1]) + 1, 3)), along)
        if style == "hisses":  # sibilants leave a head by another way than vowels do
            places, reach_m, along = 2, random.uniform(0.01, 0.06), synthesis.sibilance(speech)
        elif style == "sways":
            places, reach_m = 3, random.uniform(0.005, 0.025)
            along = (1 + np.sin(2 * np.pi * (random.uniform() + time * seconds / random.uniform(2, 6)))) / 2
        else:
            places, reach_m, along = 2, random.uniform(0.02, 0.12), ((time - random.uniform(0.2, 0.8)) * 20).clip(0, 1)
        shifts_m = np.outer(np.linspace(-reach_m, reach_m, places), [np.cos(heading), np.sin(heading), 0])
        return self._leaning(place, shifts_m, along * (places - 1))

    def _still(self, place: np.ndarray) -> Movement:
        return Movement([self.room.paths(place, self.random).response(np.zeros(3))], [1.0])

    def _leaning(self, place: np.ndarray, shifts_m: np.ndarray, along: np.ndarray) -> Movement:
        paths = self.room.paths(place, self.random)
        responses = [self.room.leaning(paths, place, shift_m) for shift_m in shifts_m]
        return Movement(responses, crossfades(along, len(shifts_m)))

    def _heard(self, dry: np.ndarray, movement: Movement, pan: np.ndarray | None = None) -> Heard:
        nearest = np.abs(movement.responses[0]).argmax(1).argmin()
        heard = np.zeros((len(self.device) + 2, len(dry)), np.float32)
        for response, share in zip(*movement, strict=True):
            whole, sound = response[nearest], (dry * share).astype(np.float32)
            early = whole * (np.arange(len(whole)) < np.abs(whole).argmax() + DIRECT_S * RATE)
            sounding = sound != 0  # a walker is at each place only briefly
            start, end = sounding.argmax(), len(sound) - sounding[::-1].argmax()
            piece = oaconvolve(sound[None, start:end], np.vstack([response, early, whole - early]), axes=1)
            heard[:, start : start + piece.shape[1]] += piece[:, : len(dry) - start]
        image, parts = heard[:-2], heard[-2:]
        if self.is_panned:  # as in a call or a podcast
            parts[0] = dry if self.is_dry else parts[0]
            gains = self.random.uniform(size=(len(image), 1)) ** self.random.choice([1, 2, 12])
            image = (gains if pan is None else pan).astype(np.float32) * parts[0]
            return Heard(image, *parts * [[image.std() / (parts[0].std() + 1e-12)], [0]])
        return Heard(image, *parts * image.std() / (image[nearest].std() + 1e-12))

    def _point_noise(self, azimuth: float) -> np.ndarray | float:
        random, kind = self.random, self.pick(NOISES if self.count else NOISES_ALONE)
        if kind == "none":
            return 0.0
        if kind == "crowd":
            places = [self.room.place(random.uniform(0, 2 * np.pi), random.uniform(2, 5), random) for _ in range(6)]
            crowd = sum(self._heard(self._babble(2, 5), self._still(place)).at(0).image for place in places)
            return crowd * 10 ** (-random.uniform(2, 16) / 20) / len(places) ** 0.5
        if kind == "babble":
            dry = self._babble(5, 14)
        elif kind == "recorded":
            dry = synthesis.disguised(self.noises.draw(2, self.samples, random), random)
        else:
            dry = getattr(synthesis, kind)(self.samples, random)
        place = self.room.place(azimuth, random.uniform(1, 3), random)
        heard = self._heard(coloured(dry, 3, random), self._still(place))
        return heard.at(-random.uniform(3 if kind == "babble" else -3, 18)).image

    def _babble(self, fewest: int, most: int) -> np.ndarray:
        return sum(own / (own.std() + 1e-9) for own in self._voices(int(self.random.integers(fewest, most + 1))))

    def _background(self) -> np.ndarray:
        """Diffuse noise and the microphones' own hiss. A talker has a level of one."""
        random, kind, channels = self.random, self.pick(BACKGROUNDS), len(self.device)
        hz = np.arange(self.samples // 2) * RATE / self.samples
        pink = synthesis.equaliser(hz, 4, random) / np.sqrt(1 + hz / 200)
        gain = (
            10 ** (-random.uniform(*(3, 15) if kind == "loud background" else (15, 35)) / 20)
            * pink
            / np.linalg.norm(pink)
        )
        if kind == "rumble":
            rumble = 1 / (1 + (hz / random.uniform(60, 160)) ** 6)
            gain += 10 ** (random.uniform(0, 20) / 20) * rumble / np.linalg.norm(rumble)
        # One coherence for each run of frequencies is much quicker than the evaluation's `diffuse_noise`.
        coherence = diffuse_coherence(torch.from_numpy(self.device), torch.from_numpy(hz).view(RUNS, -1).mean(1))
        mixing = np.linalg.cholesky(coherence.numpy() + 1e-9 * np.eye(channels)).astype(np.float32)
        field, hiss = random.standard_normal((2, channels, self.samples), np.float32)
        field = (mixing @ field.reshape(RUNS, channels, -1)).swapaxes(0, 1).reshape(hiss.shape).view(np.complex64)
        diffuse = fft.irfft(field * gain.astype(np.float32), self.samples) * self.samples / 2
        return diffuse + 10 ** (-random.uniform(28, 55) / 20) * hiss

    def _through_device(self, mixture: np.ndarray) -> tuple[np.ndarray, bool]:
        """What the file holds, and whether its channels still have a geometry that a user would know."""
        random, fault = self.random, self.pick(FAULTS)
        fault = "codec" if self.is_panned and random.uniform() < 0.5 else fault
        if fault == "narrow band" or random.uniform() < 0.6:
            top_hz = random.uniform(3000, 6000) if fault == "narrow band" else RATE
            mixture = coloured(mixture, random.uniform(0, 1.5), random, (20, top_hz))
        if fault == "matrixed":  # as in mid-side stereo and ambisonics
            mixture = np.linalg.qr(random.standard_normal((len(mixture),) * 2))[0] @ mixture
        mixture = at_peak(mixture)
        if fault == "clipped":
            mixture = (mixture * random.uniform(1.5, 4)).clip(-1, 1)
        elif fault == "dead channel":
            mixture[random.integers(len(mixture))] = 0
        elif fault == "codec":
            file, kind = io.BytesIO(), "MP3" if len(mixture) == 2 else "OGG"
            soundfile.write(file, mixture.T, RATE, format=kind, compression_level=random.uniform(0.2, 0.8))
            file.seek(0)
            mixture = soundfile.read(file, self.samples, dtype="float32", fill_value=0)[0].T
        return mixture, self.kind != "scattered" and fault != "matrixed" and not self.is_panned
