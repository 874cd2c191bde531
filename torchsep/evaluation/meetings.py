"""Draws whole meetings, in which people take turns and move, with everything known about them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d
from scipy.signal import oaconvolve, welch
from scipy.spatial.transform import Rotation

from torchsep.errors import InputError
from torchsep.evaluation import seating
from torchsep.evaluation.image_room import LEAD, ImageRoom
from torchsep.evaluation.mixing import PEAK
from torchsep.evaluation.turn_taking import EVENT_SHARE, Said, draw_turns, without_rumble
from torchsep.functional.localization.steering import SPEED_OF_SOUND
from torchsep.limits import check_sample_rate

EVENTS = ("rare", "moves", "swap", "turned", "behind", "shared")
SITTING = {"moves": 1, "swap": 2, "behind": 2, "shared": 2}  # how many seated people an event concerns
MOTIONS = ("still", "seated", "walking")
T60_S, SNR_DB, SENSOR_NOISE_DB, TURNED_DEG = (0.2, 0.7), (12.0, 25.0), 44.0, (20.0, 90.0)
PERSON_DB, TURN_DB, MICROPHONE_DB, MICROPHONE_M = 4.0, 2.0, 0.5, 0.0007
WIDEST_M = 1.5  # from the array's centre to a microphone


class Turn(NamedTuple):
    person: int
    start_s: float
    end_s: float


@dataclass(frozen=True)
class Meeting:
    mixture: np.ndarray  # (channel, time), float32
    references: np.ndarray  # (person, time): the direct sound at the array's centre, as it is in the mixture
    sample_rate: int
    turns: list[Turn]  # by their start
    azimuth_deg: np.ndarray  # (turn,): in the middle of each, as the array sees it then
    elevation_deg: np.ndarray
    distance_m: np.ndarray
    t60_s: float
    snr_db: float
    event_s: float | None  # turns that start later have the new seats or the turned device
    involved: tuple[int, ...]  # who speaks once, moves, swaps or shares a seat; or who is in front, and who behind
    walkers: tuple[int, ...]


def draw_meeting(
    voices: Sequence[Sequence[np.ndarray]],
    positions: np.ndarray,
    random: np.random.Generator,
    *,
    seconds: float,
    sample_rate: int = 16000,
    event: str | None = None,
    motion: str = "seated",
    walkers: int = 1,
    noise: np.ndarray | None = None,
    snr_db: float | None = None,
    t60_s: float | None = None,
    equalise: bool = False,
) -> Meeting:
    """A meeting of `voices`, which holds each person's dry utterances, heard at `positions` (microphone, 3).

    No speech is used twice, so the meeting ends before `seconds` if it runs out. `event` is one of `EVENTS`, and
    `motion` one of `MOTIONS`; with "walking", so many `walkers` walk and the rest are seated. `noise` (time,) is pink
    if not given, and `snr_db` and `t60_s` are drawn. `equalise` gives all voices one long-term spectrum.
    """
    walkers = walkers if motion == "walking" else 0
    positions = _centred(positions)
    check_sample_rate(sample_rate)
    _check(voices, seconds, event, motion, walkers, noise, snr_db, t60_s)
    # Each part has its own stream, so that meetings which differ in one option are alike in the rest.
    talk, layout, moving, noisy = map(np.random.default_rng, random.integers(2**63, size=4))
    drawn_t60_s, drawn_snr_db = random.uniform(*T60_S), random.uniform(*SNR_DB)
    t60_s, snr_db = t60_s or drawn_t60_s, drawn_snr_db if snr_db is None else snr_db

    people = talk.permutation(len(voices)).tolist()
    rare = people[-1] if event == "rare" else None
    said, samples = draw_turns(voices, seconds, sample_rate, talk, rare)
    said = _equalised(said, sample_rate) if equalise else said
    levels_db = talk.uniform(-PERSON_DB, PERSON_DB, len(voices))[[one.person for one in said]]
    levels_db += talk.normal(0, TURN_DB, len(said)).clip(-2 * TURN_DB, 2 * TURN_DB)

    room = ImageRoom.draw(positions, t60_s, sample_rate, layout)
    microphones = positions + layout.normal(0, MICROPHONE_M, positions.shape)
    sensitivities = 10 ** (layout.normal(0, MICROPHONE_DB, (len(positions), 1)).astype(np.float32) / 20)
    moment = round(layout.uniform(*EVENT_SHARE) * samples)
    angle_deg = layout.uniform(*TURNED_DEG) * layout.choice([-1, 1]) * (event == "turned")
    turned = Rotation.from_euler("z", angle_deg, degrees=True).apply(microphones)
    seats, involved = _seats(event, said, moment, people[walkers:], len(voices), positions, room, layout)
    walks = {person: seating.Walk.draw(positions, moving) for person in people[:walkers]}

    mixture, references = (np.zeros((rows, samples), np.float32) for rows in (len(positions), len(voices)))
    turns, middles = [], []
    for one, level_db in zip(said, levels_db, strict=True):
        is_late, start_s, end_s = one.start >= moment, one.start / sample_rate, one.end / sample_rate
        seat = seats[int(is_late), one.person]
        if one.person in walks:
            poses = walks[one.person].poses(start_s, end_s)
        else:
            poses = seating.still(seat) if motion == "still" else seating.seated(seat, end_s - start_s, moving)
        heard = _heard(one.audio * np.float32(10 ** (level_db / 20)), poses, turned if is_late else microphones, room)
        heard = heard[:, : samples - one.start]
        mixture[:, one.start : one.start + heard.shape[1]] += heard[:-1]
        references[one.person, one.start : one.start + heard.shape[1]] += heard[-1]
        middle = poses.places[len(poses.places) // 2]
        middles.append(Rotation.from_euler("z", -angle_deg * is_late, degrees=True).apply(middle))
        delay_s = float(np.linalg.norm(middle)) / SPEED_OF_SOUND
        turns.append(
            Turn(one.person, round(start_s + delay_s, 3), min(round(end_s + delay_s, 3), samples / sample_rate))
        )

    devices = [(0, microphones), (moment, turned)] if event == "turned" else [(0, microphones)]
    hiss = 10 ** (-SENSOR_NOISE_DB / 20) * noisy.standard_normal(mixture.shape, np.float32)
    mixture += mixture.std() * (np.float32(10 ** (-snr_db / 20)) * _noise(noise, samples, devices, room, noisy) + hiss)
    mixture *= sensitivities
    gain = np.float32(PEAK / max(np.abs(mixture).max(), np.abs(references).max()))
    x, y, z = np.transpose(middles)
    return Meeting(
        gain * mixture,
        gain * references,
        sample_rate,
        turns,
        np.degrees(np.arctan2(y, x)) % 360,
        np.degrees(np.arctan2(z, np.hypot(x, y))),
        np.linalg.norm(middles, axis=1),
        t60_s,
        snr_db,
        moment / sample_rate if event in ("moves", "swap", "turned") else None,
        involved if rare is None else (rare,),
        tuple(walks),
    )


def _centred(positions: np.ndarray) -> np.ndarray:
    positions = np.asarray(positions, np.float64)
    if positions.ndim != 2 or positions.shape[1] != 3 or not len(positions) or not np.isfinite(positions).all():
        raise InputError(f"positions must be finite and shaped (microphone, 3), not {positions.shape}")
    positions = positions - positions.mean(0)
    if np.abs(positions[:, 2]).max() > WIDEST_M / 2 or np.linalg.norm(positions, axis=1).max() > WIDEST_M:
        raise InputError(
            f"the array does not fit on a meeting's table: at most {2 * WIDEST_M:g} m by {WIDEST_M:g} m high"
        )
    return positions


def _check(
    voices: Sequence[Sequence[np.ndarray]],
    seconds: float,
    event: str | None,
    motion: str,
    walkers: int,
    noise: np.ndarray | None,
    snr_db: float | None,
    t60_s: float | None,
) -> None:
    if event not in (None, *EVENTS):
        raise InputError(f"the event must be one of {', '.join(EVENTS)}, not {event!r}")
    if motion not in MOTIONS:
        raise InputError(f"the motion must be one of {', '.join(MOTIONS)}, not {motion!r}")
    if not 0 < seconds < np.inf or (t60_s is not None and not 0 < t60_s < np.inf) or not np.isfinite(snr_db or 0):
        raise InputError("a meeting's length and reverberation time must be above zero, and they and its SNR finite")
    if not len(voices) or not 0 <= walkers <= len(voices):
        raise InputError(
            f"a meeting needs a voice, and one for each walker, but has {len(voices)} for {walkers} walkers"
        )
    sitting = SITTING.get(event or "", 0)
    if len(voices) < (least := 2 if event == "rare" else sitting + walkers):
        raise InputError(f"the event {event!r} needs {least} people here, but there are {len(voices)}")
    for person, voice in enumerate(voices):
        if not all(np.ndim(audio) == 1 and np.isfinite(audio).all() for audio in voice):
            raise InputError(f"voice {person} must be a list of utterances, each finite and shaped (time,)")
    if noise is not None and not (np.ndim(noise) == 1 and np.isfinite(noise).all() and np.any(noise)):
        raise InputError("the noise must be finite, shaped (time,) and not silent")


def _seats(
    event: str | None,
    said: list[Said],
    moment: int,
    sitting: list[int],
    people: int,
    positions: np.ndarray,
    room: ImageRoom,
    random: np.random.Generator,
) -> tuple[np.ndarray, tuple[int, ...]]:
    """(2, person, 3): the seats before and after the moment, and those whom the event concerns."""
    drawn = seating.draw_seats(people + (event == "moves"), positions, room, random)
    seats = np.stack([drawn[:people]] * 2)
    before, after = ({one.person for one in said if (one.start >= moment) == is_late} for is_late in (False, True))
    # An event shows only in those who speak on both sides of it.
    involved = sorted(sitting, key=lambda person: person not in before & after)
    involved = involved[: SITTING.get(event or "", 0)]
    if event == "moves":
        seats[1, involved] = drawn[-1]
    elif event == "swap":
        seats[1, involved] = drawn[involved[::-1]]
    elif event == "behind":
        seats[:, involved] = seating.in_line(drawn[involved[0]], room, random)
    elif event == "shared":
        seats[:, involved] = drawn[involved[0]]
    return seats, tuple(involved)


def _equalised(said: list[Said], sample_rate: int) -> list[Said]:
    """Without the colour of the microphone that first recorded each voice."""
    taps, spectra = 2 * (sample_rate // 250), {}
    for person in sorted({one.person for one in said}):
        power = welch(np.concatenate([one.audio for one in said if one.person == person]), nperseg=taps, noverlap=0)[1]
        spectra[person] = gaussian_filter1d(np.log(power / power.sum() + 1e-10), 0.7)
    mean, filters = np.mean(list(spectra.values()), 0), {}
    for person, own in spectra.items():
        gains = np.exp((mean - own).clip(-5, 5) / 2)
        gains /= np.sqrt(np.average(gains**2, weights=np.exp(own)))
        filters[person] = np.roll(fft.irfft(gains), taps // 2)[1:].astype(np.float32)
    return [one._replace(audio=oaconvolve(one.audio, filters[one.person], "same")) for one in said]


def _heard(audio: np.ndarray, poses: seating.Poses, microphones: np.ndarray, room: ImageRoom) -> np.ndarray:
    """(microphone + 1, time), as `ImageRoom.response`. Each pose's share of the speech fades into the next one's."""
    heard = np.zeros((len(microphones) + 1, len(audio) + room.length), np.float32)
    along = np.linspace(0, len(poses.places) - 1, len(audio), dtype=np.float32)
    for index, (place, heading) in enumerate(zip(*poses, strict=True)):
        start, end = np.searchsorted(along, np.array([index - 1, index + 1], np.float32))
        part = audio[start:end] * (1 - np.abs(along[start:end] - index))
        response = room.response(microphones, place, np.array([np.cos(heading), np.sin(heading), 0]))
        length = len(part) + room.length
        size = fft.next_fast_len(length, True)
        heard[:, start : start + length] += fft.irfft(fft.rfft(response, size) * fft.rfft(part, size), size)[:, :length]
    return heard[:, LEAD:]


def _noise(
    sound: np.ndarray | None,
    samples: int,
    devices: list[tuple[int, np.ndarray]],
    room: ImageRoom,
    random: np.random.Generator,
) -> np.ndarray:
    """(microphone, time) at unit variance, from a few places by the walls, or from so many that it is diffuse.

    `devices` gives the microphones from each sample on.
    """
    count = int(random.choice([2, 3, 4, 12]))
    azimuths = random.uniform(0, 2 * np.pi) + 2 * np.pi * (np.arange(count) + random.uniform(size=count)) / count
    reach_m = room.reach_m(azimuths) - 0.2
    heights_m = 0.85 * random.uniform(room.walls[0, 2], room.walls[1, 2], count)
    places = np.stack([reach_m * np.cos(azimuths), reach_m * np.sin(azimuths), heights_m], 1)
    # Block by block, so that memory does not grow with the number of places.
    size = fft.next_fast_len(8 * room.length, True)
    block, hz = size - room.length, fft.rfftfreq(size, 1 / room.sample_rate).astype(np.float32)
    colour = (1 + hz / 200) ** -0.5 if sound is None else 1
    if sound is None:
        sound = random.standard_normal(samples + count * room.sample_rate, np.float32)
    sound = without_rumble(sound / np.abs(sound).max(), room.sample_rate)
    shifts = (random.uniform() + np.arange(count) + random.uniform(0, 0.2, count)) * len(sound) / count
    noise = np.empty((len(devices[0][1]), samples), np.float32)
    for (first, microphones), last in zip(devices, [*(first for first, _ in devices[1:]), samples], strict=True):
        responses = [colour * fft.rfft(room.response(microphones, place)[:-1], size) for place in places]
        for start in range(first, last, block):
            dry = fft.rfft(sound[(shifts.astype(int)[:, None] + start + np.arange(size)) % len(sound)])
            heard = fft.irfft(sum(map(np.multiply, responses, dry)), size)[:, room.length :]
            noise[:, start : start + block] = heard[:, : samples - start]
    return noise / max(noise.std(), np.float32(1e-20))
