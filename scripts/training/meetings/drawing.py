"""Draws a meeting, and keeps what listening finds in each window, with the truth. This is the slow part."""

import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.signal import firwin2, lfilter, resample_poly
from torch import Tensor

from scripts.training.rooms import draw_device
from scripts.training.scenes import Draw
from scripts.training.sounds import RATE, Library, read_sound
from scripts.training.synthesis import synthetic_voice, whispered
from torchsep import MicArray, Separator
from torchsep.evaluation.meetings import Meeting, Turn, draw_meeting
from torchsep.evaluation.scenes import fit_length
from torchsep.functional.clustering.subsample import FRAME_STEP
from torchsep.functional.support.linalg import nonzero, power
from torchsep.pipeline.entry import enter
from torchsep.pipeline.parting import SHORTEST_SIDE_S, most_alone
from torchsep.pipeline.recording import Recording
from torchsep.pipeline.turns import bridged, runs
from torchsep.pipeline.windows import LISTENING

PEOPLE = {1: 0.03, 2: 0.12, 3: 0.27, 4: 0.3, 5: 0.15, 6: 0.09, 8: 0.04}
SECONDS, SCENE_SECONDS = (45, 120), (20, 36)
# In a long meeting, scraps add up, and many people have much speech each.
LONG_PEOPLE, LONG_SECONDS = {2: 0.08, 3: 0.15, 4: 0.2, 6: 0.2, 8: 0.15, 10: 0.1, 12: 0.12}, (180, 720)
QUIET_PEOPLE = 0.15  # the share of them who say their speech only once
LOOPED = 0.25  # the share of long meetings that repeat a short one: a phrase that recurs is no further person
EVENTS = {None: 0.24, "rare": 0.16, "moves": 0.13, "swap": 0.14, "turned": 0.09, "behind": 0.14, "shared": 0.1}
MOTIONS = {"seated": 0.6, "still": 0.32, "walking": 0.08}
TROUBLES = {None: 0.78, "own microphones": 0.07, "two conversations": 0.12, "nobody": 0.03}
CLIPS, CLIP_SECONDS = {"alone": 0.3, None: 0.1, "behind": 0.1, "shared": 0.3, "scene": 0.2}, (10, 20)
SILENCED_DB = -60.0
WHISPERERS = 0.03
VOICES = {None: 0.86, "two alike": 0.08, "synthetic": 0.06}
SYNTHETIC_S, ENOUGH_S = 24, 20
TWO_SITTINGS = 0.4  # the share of people whose voice changes a little midway, as a tired or an excited one does
MOST_BEFORE_A_LINE = 6
FAINT = 0.1  # of a band's mean power: a point at this level counts half


def heard_meeting(
    speech: Sequence[Path], noise: Sequence[Path], seed: int, number: int, is_long: bool = False
) -> dict[str, Any]:
    """Its voices are those that the voice network has not learned from."""
    random = np.random.default_rng([seed, number, is_long])
    voices, noises = _library(tuple(speech), True), _library(tuple(noise), False)
    count, (kind, positions) = _pick(LONG_PEOPLE if is_long else PEOPLE, random), draw_device(random)
    count = min(count, len(voices.groups), MOST_BEFORE_A_LINE if kind in ("stereo", "line") else count)
    seconds, trouble = random.uniform(*LONG_SECONDS if is_long else SECONDS), _pick(TROUBLES, random)
    people = [_person(speech, random) for speech in _speeches(voices, count, _pick(VOICES, random), random)]
    loops = 1
    if is_long:
        if random.uniform() < LOOPED:
            loops = int(seconds / random.uniform(*SECONDS))
        seconds /= loops
        quiet = random.binomial(count - 1, QUIET_PEOPLE)
        people[quiet:] = [_talkative(own, 2 * seconds / (count - quiet), random) for own in people[quiet:]]
    if trouble == "two conversations" and count > 1:
        one, other = (_meeting(people[k::2], positions, seconds / 2, noises, random) for k in range(2))
        mixture, references, turns = _at_once(one, other, 10 ** (random.uniform(-5, 5) / 20))
    else:
        meeting = _meeting(people, positions, seconds, noises, random, SILENCED_DB if trouble == "nobody" else None)
        mixture, references, turns = meeting.mixture, meeting.references, meeting.turns * (trouble != "nobody")
    mixture, references, turns = _looped(mixture, references, turns, loops)
    if trouble == "own microphones" and count > 1:
        return heard(_on_own_microphones(references, random), None, references, turns)
    has_array = kind != "scattered" and random.uniform() < 0.3
    return heard(mixture, MicArray(positions) if has_array else None, references, turns)


def heard_scene(speech: Sequence[Path], noise: Sequence[Path], seed: int, number: int) -> dict[str, Any]:
    """One of the judge's, but too long for a clip. There, people may speak at once from start to end."""
    random = np.random.default_rng([seed, number, 2])
    voices, noises = _library(tuple(speech), True), _library(tuple(noise), False)
    scene = Draw(voices, noises, random, seconds=random.uniform(*SCENE_SECONDS)).scene()
    mixture, dry, parts = (
        resample_poly(x, RATE, scene.sample_rate, -1) for x in (scene.mixture, scene.speech, scene.parts)
    )
    turns = [Turn(person, *span_s) for person, own in enumerate(dry) for span_s in bridged(runs(own != 0) / RATE, 0.1)]
    return heard(mixture, scene.array, parts, turns)  # the last part stands for one who never speaks


def heard_clip(speech: Sequence[Path], noise: Sequence[Path], seed: int, number: int) -> tuple[Tensor, Tensor]:
    """The features of the two sides that `parting` weighs, and whether they are one person: one row, or none."""
    random = np.random.default_rng([seed, number, 3])
    voices, noises = _library(tuple(speech), True), _library(tuple(noise), False)
    seconds, kind = random.uniform(*CLIP_SECONDS), _pick(CLIPS, random)
    if kind == "scene":
        scene = Draw(voices, noises, random, seconds=seconds).scene()
        mixture, references = (resample_poly(x, RATE, scene.sample_rate, -1) for x in (scene.mixture, scene.parts))
    else:
        count = min(1 if kind == "alone" else int(random.integers(2, 4)), len(voices.groups))
        people = [_person(own, random) for own in _speeches(voices, count, None, random)]
        events = {kind if kind in EVENTS else None: 1.0}
        meeting = _meeting(people, draw_device(random)[1], seconds, noises, random, events=events)
        mixture, references = meeting.mixture, meeting.references

    separator = Separator(None, RATE, preset="fast")
    spectra = separator.prepare(enter(torch.from_numpy(mixture).float(), None, None, True)).spectra
    talkers = separator.find_talkers(spectra, None)
    assert talkers.sampled is not None and talkers.masks is not None
    subsample, masks = talkers.sampled
    talker, alone, level = most_alone(subsample.points, masks)
    sides = separator.parting.sides(spectra.dry, talkers.masks[talker], alone, level)
    held = _held(masks, subsample.sample(separator.stft(torch.from_numpy(references).float())))
    first, second = (held[int(talker)] @ (alone * (sides.is_second == side)) for side in (False, True))
    owners = torch.stack([first.argmax(), second.argmax()])
    # Nobody is to get a second track, and neither is a noise, which is the last of a scene's parts.
    has_no_track = (held.sum(-1).argmax(0)[owners] == talker) & (owners < len(references) - (kind == "scene"))
    is_weighed = sides.length_s.amin(0, keepdim=True) >= SHORTEST_SIDE_S
    return sides.features[None][is_weighed], ((owners[0] == owners[1]) | ~has_no_track.all())[None][is_weighed]


def heard(mixture: np.ndarray, array: MicArray | None, references: np.ndarray, turns: Sequence[Turn]) -> dict[str, Any]:
    separator = Separator(array, RATE, preset="fast").for_listening()
    recording, windows = Recording(separator, lambda: [torch.from_numpy(mixture)]), []
    for (window,), prepared in recording.prepared(recording.windows(LISTENING), separator.front, most=1):
        sources = separator.listening.local_sources(prepared.spectra)[0]
        voices = torch.from_numpy(references[:, window.span.start : window.span.stop])
        held = _held(sources.masks[0], sources.subsample.sample(separator.bands.of(separator.stft(voices))))
        windows.append(
            {
                "window": [(own.start, own.stop) for own in window],
                "spectrum": sources.subsample.spectrum,
                "masks": sources.masks.half(),
                "confidence": sources.confidence,
                "powers": sources.powers.bfloat16(),
                "held": held,
                "speaking": _speaking(turns, window.span.start, held.shape[1:], separator.stft.hop_length),
            }
        )
    return {"windows": windows, "turns": [tuple(turn) for turn in turns]}


def _held(masks: Tensor, voices: Tensor) -> Tensor:
    """(source, person, frame): how much each of `masks` holds of each of `voices`, which lie on the same points."""
    parts = power(voices)
    shares = parts / nonzero(parts.sum(0) + FAINT * parts.sum(0).mean(-1, keepdim=True))
    return torch.einsum("sft,pft->spt", masks, shares)


_library = cache(Library)


def _pick(chances: dict[Any, float], random: np.random.Generator) -> Any:
    return list(chances)[random.choice(len(chances), p=list(chances.values()))]


def _meeting(
    people: Sequence[Sequence[np.ndarray]],
    positions: np.ndarray,
    seconds: float,
    noises: Library,
    random: np.random.Generator,
    snr_db: float | None = None,
    events: dict[str | None, float] = EVENTS,
) -> Meeting:
    event, motion = _pick(events, random), _pick(MOTIONS, random)
    return draw_meeting(
        people,
        positions,
        random,
        seconds=seconds,
        event=event if len(people) > 2 or (len(people) == 2 and motion != "walking") else None,
        motion=motion,
        noise=noises.draw(1, 20 * RATE, random)[0] if random.uniform() < 0.7 else None,
        snr_db=snr_db or random.triangular(0, 20, 30),
        equalise=random.uniform() < 0.5,
    )


def _at_once(one: Meeting, other: Meeting, gain: float) -> tuple[np.ndarray, np.ndarray, list[Turn]]:
    """The mixture, the references and the turns, for as long as the longer lasts."""
    samples, gain = max(one.mixture.shape[-1], other.mixture.shape[-1]), gain * one.mixture.std() / other.mixture.std()
    mixture = fit_length(one.mixture, samples) + np.float32(gain) * fit_length(other.mixture, samples)
    references = fit_length(one.references, samples), np.float32(gain) * fit_length(other.references, samples)
    later = [turn._replace(person=turn.person + len(one.references)) for turn in other.turns]
    return mixture, np.concatenate(references), one.turns + later


def _looped(
    mixture: np.ndarray, references: np.ndarray, turns: Sequence[Turn], loops: int
) -> tuple[np.ndarray, np.ndarray, list[Turn]]:
    shifts_s = np.arange(loops) * mixture.shape[-1] / RATE
    every = [Turn(person, a + shift_s, b + shift_s) for shift_s in shifts_s.tolist() for person, a, b in turns]
    return np.tile(mixture, loops), np.tile(references, loops), every


def _speeches(voices: Library, count: int, kind: str | None, random: np.random.Generator) -> list[np.ndarray]:
    if kind == "synthetic":
        return [synthetic_voice(SYNTHETIC_S * RATE, random) for _ in range(count)]
    chosen = random.choice(len(voices.groups), count, replace=False)
    if kind == "two alike":  # only their paces differ
        chosen[-1] = chosen[0]
    return [np.concatenate([read_sound(path) for path in voices.groups[k]]) for k in chosen]


def _person(speech: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
    """At another pace, a voice is somebody else's."""
    pace = int(random.integers(44, 58))
    speech = whispered(speech, random) if random.uniform() < WHISPERERS else speech
    if random.uniform() > TWO_SITTINGS:
        return [resample_poly(speech, 50, pace)]
    middle = slice(len(speech) // 3, 2 * len(speech) // 3)
    pause = middle.start + np.convolve(speech[middle] ** 2, np.ones(800), "same").argmin()
    first, second = np.split(speech, [pause]) if len(speech) > ENOUGH_S * RATE else (speech, speech)
    return [resample_poly(first, 50, pace), _changed(second, pace, 3, random)]


def _talkative(utterances: list[np.ndarray], seconds: float, random: np.random.Generator) -> list[np.ndarray]:
    """So many seconds of them, never twice alike."""
    repeats = math.ceil(seconds * RATE / sum(map(len, utterances)))
    return [_changed(utterance, 50, 2, random) for utterance in utterances * repeats]


def _changed(speech: np.ndarray, pace: int, colour_db: float, random: np.random.Generator) -> np.ndarray:
    colouring = firwin2(65, np.linspace(0, 1, 9), 10 ** (random.normal(0, colour_db, 9) / 20))
    return resample_poly(lfilter(colouring, 1, speech), 50, pace + random.integers(-1, 2))


def _on_own_microphones(voices: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Each channel holds one person or two, with a little of the others or with nothing of them."""
    channels = len(voices) if random.uniform() < 0.6 else 2
    leak = random.choice([0, random.uniform(0.02, 0.25)])
    mixture = np.zeros((channels, voices.shape[-1]), np.float32)
    for channel, person in np.ndindex(channels, len(voices)):
        is_own = person % channels == channel
        mixture[channel] += voices[person] if is_own else leak * np.roll(voices[person], random.integers(20, 120))
    hiss = random.choice([0, 10 ** random.uniform(-3, -1.3)]) * random.standard_normal(mixture.shape, np.float32)
    return (mixture + mixture.std() * hiss).astype(np.float32)


def _speaking(turns: Sequence[Turn], first_sample: int, shape: Sequence[int], hop_length: int) -> Tensor:
    """(person, frame), at the middle of each of the subsample's frames."""
    times_s = (first_sample + hop_length * (FRAME_STEP * torch.arange(shape[1]) - 1)) / RATE
    speaking = torch.zeros(*shape, dtype=torch.bool)
    for person, start_s, end_s in turns:
        speaking[person] |= (start_s <= times_s) & (times_s <= end_s)
    return speaking
