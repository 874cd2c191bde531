"""Who says what, and when, in a drawn meeting."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import butter, sosfilt

from torchsep.errors import InputError

FRAME_S, PAUSE_FRAMES, MARGIN_FRAMES = 0.01, 9, 3
SPEECH_RANGE_DB = 28  # frames further below an utterance's loud ones are pauses
LONGEST_PAUSE_S = 0.6  # within a turn
TURN_S, REMARK_S, RARE_S, SHORTEST_S = (1.5, 8.0), (0.5, 1.25), (2.0, 4.0), 0.3
REMARKS = 0.15  # of all turns
GAPS_S = {(-1.5, -0.2): 0.36, (0.1, 1.2): 0.58, (3.0, 8.0): 0.06}  # an interruption, a pause, a silence
BREATH_S = (0.2, 0.6)  # between two turns of one person
EVENT_SHARE = (0.3, 0.7)  # of the meeting, before something happens
ATTEMPTS = 200
LOWEST_HZ = 70


class Said(NamedTuple):
    person: int
    start: int  # in samples
    audio: np.ndarray

    @property
    def end(self) -> int:
        return self.start + len(self.audio)


def draw_turns(
    voices: Sequence[Sequence[np.ndarray]], seconds: float, rate: int, random: np.random.Generator, rare: int | None
) -> tuple[list[Said], int]:
    """The turns in order, and the meeting's length in samples. Everybody speaks, and `rare` does so once."""
    appetites = random.dirichlet([3.0] * len(voices)) + 0.15 / len(voices)
    totals_s = np.array([sum(map(len, voice)) / rate for voice in voices])
    wanted_s = _shares(1.25 * seconds, appetites, np.where(np.arange(len(voices)) == rare, 0, totals_s))
    pieces = []
    for person, voice in enumerate(voices):
        own = _rare_piece(voice, rate, random) if person == rare else _pieces(voice, wanted_s[person], rate, random)
        if not own:
            raise InputError(f"voice {person} has no speech of {SHORTEST_S:g} s or more")
        pieces.append(own)
    for _ in range(ATTEMPTS):
        planned = _timed(_ordered(pieces, rare, random), seconds, rate, random)
        samples = min(round(seconds * rate), max(said.end for said in planned) + rate // 2)
        turns = sorted((said for said in planned if said.end <= samples), key=lambda said: said.start)
        is_timely = all(
            EVENT_SHARE[0] <= said.start / samples <= EVENT_SHARE[1] for said in turns if said.person == rare
        )
        if is_timely and len({said.person for said in turns}) == len(voices):
            return turns, samples
    raise InputError(
        f"{len(voices)} people cannot take turns in {seconds:g} s of this speech; give more time or speech"
    )


def without_rumble(sound: np.ndarray, rate: int) -> np.ndarray:
    """An offset or a rumble in a file would pass for speech, and upset the levels."""
    return sosfilt(butter(4, LOWEST_HZ, "high", fs=rate, output="sos"), sound - sound.mean()).astype(np.float32)


def _shares(total_s: float, appetites: np.ndarray, available_s: np.ndarray) -> np.ndarray:
    """Time to speak, by appetite. What one cannot fill goes to the others."""
    shares = np.zeros(len(appetites))
    for _ in appetites:
        hungry = appetites * (shares < available_s)
        if hungry.any():
            shares = np.minimum(available_s, shares + (total_s - shares.sum()) * hungry / hungry.sum())
    return shares


def _pieces(voice: Sequence[np.ndarray], wanted_s: float, rate: int, random: np.random.Generator) -> list[np.ndarray]:
    longest_s = float(np.clip(wanted_s / 2.7, 2.5, TURN_S[1]))  # so that a small share still makes several turns

    def lengths_s() -> Iterator[tuple[float, float]]:
        while True:
            most = random.uniform(2.5, longest_s)
            yield REMARK_S if random.uniform() < REMARKS else (max(TURN_S[0], most - 2), most)

    pieces: list[np.ndarray] = []
    for piece in _cut(voice, lengths_s(), rate, random):
        pieces.append(piece)
        wanted_s -= len(piece) / rate
        if wanted_s <= 0:
            break
    return pieces


def _rare_piece(voice: Sequence[np.ndarray], rate: int, random: np.random.Generator) -> list[np.ndarray]:
    best: list[np.ndarray] = []
    for piece in _cut(voice, iter(lambda: (RARE_S[0] + 0.3, RARE_S[1]), None), rate, random):
        best = [max([*best, piece], key=len)]
        if len(piece) >= RARE_S[0] * rate:
            break
    return best


def _cut(
    voice: Sequence[np.ndarray], lengths_s: Iterator[tuple[float, float]], rate: int, random: np.random.Generator
) -> Iterator[np.ndarray]:
    """Pieces that share no sample. Each ends at the quietest moment that its least and greatest length allow."""
    frame = round(FRAME_S * rate)
    for index in random.permutation(len(voice)):
        audio = voice[index]
        if len(audio) < frame or not np.ptp(audio):
            continue
        frames = without_rumble(audio, rate)[: len(audio) // frame * frame].reshape(-1, frame)
        power = frames.var(1, dtype=np.float64)
        quiet, loud = np.percentile(uniform_filter1d(power, 3), [5, 97])
        threshold = max(loud * 10 ** (-SPEECH_RANGE_DB / 10), min(4 * quiet, loud / 30))
        smooth, is_speech = uniform_filter1d(power, PAUSE_FRAMES), power > threshold
        for start, stop in _phrases(is_speech):
            gain = power[start:stop].mean() ** -0.5
            while start < stop:
                least, most = (round(length / FRAME_S) for length in next(lengths_s))
                end = stop
                if stop - start > most:
                    latest = max(least + 1, min(most, stop - start - round(REMARK_S[0] / FRAME_S)))
                    end = start + least + int(smooth[start + least : start + latest].argmin())
                spoken = start + np.flatnonzero(is_speech[start:end])
                if len(spoken) * FRAME_S >= SHORTEST_S / 2 and np.ptp(spoken) * FRAME_S >= SHORTEST_S:
                    first, last = max(start, spoken[0] - MARGIN_FRAMES), min(end, spoken[-1] + 1 + MARGIN_FRAMES)
                    yield _faded(np.float32(gain) * frames[first:last].ravel(), frame)
                start = end


def _phrases(is_speech: np.ndarray) -> list[tuple[int, int]]:
    """Stretches of frames without a long pause."""
    spoken = np.flatnonzero(is_speech)
    runs = np.split(spoken, 1 + np.flatnonzero(np.diff(spoken) > LONGEST_PAUSE_S / FRAME_S))
    return [
        (max(0, run[0] - MARGIN_FRAMES), min(len(is_speech), run[-1] + 1 + MARGIN_FRAMES)) for run in runs if len(run)
    ]


def _faded(audio: np.ndarray, samples: int) -> np.ndarray:
    ramp = np.linspace(0, 1, samples, dtype=np.float32)
    audio[:samples] *= ramp
    audio[-samples:] *= ramp[::-1]
    return audio


def _ordered(pieces: list[list[np.ndarray]], rare: int | None, random: np.random.Generator) -> list[Said]:
    """Each person's pieces are spread over the whole meeting."""
    places, turns = list[float](), []
    for person, own in enumerate(pieces):
        spread = (random.permutation(len(own)) + random.uniform(-0.3, 1.3, len(own))) / len(own)
        places += [random.uniform(*EVENT_SHARE)] if person == rare else spread.tolist()
        turns += [Said(person, 0, piece) for piece in own]
    return [turns[index] for index in np.argsort(places)]


def _timed(order: list[Said], seconds: float, rate: int, random: np.random.Generator) -> list[Said]:
    turns: list[Said] = []
    free: dict[int, float] = {}  # when each person can speak again
    floor: Said | None = None  # the turn that ends last
    for person, _, audio in order:
        if floor is None:
            start = random.uniform(0.1, 0.6) * rate
        elif len(audio) <= REMARK_S[1] * rate and len(floor.audio) > len(audio) + rate // 2:
            start = random.uniform(floor.start + rate // 2, floor.end - len(audio))
        else:
            gap_s = random.uniform(*list(GAPS_S)[random.choice(len(GAPS_S), p=list(GAPS_S.values()))])
            start = floor.end + max(min(gap_s, seconds / 6) * rate, -0.6 * len(floor.audio))
        said = Said(person, round(max(start, free.get(person, 0))), audio)
        turns.append(said)
        free[person] = said.end + random.uniform(*BREATH_S) * rate
        floor = said if floor is None or said.end > floor.end else floor
    return turns
