"""Word error rate, with two talkers at once and in conversations. torchsep counts the talkers unless given turns.

Each utterance is cut at its true ends from the track that suits its talker best, and a talker without one loses all.
"""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks import peers, spoken_scenes
from benchmarks.conversation_scenes import ROUGH, save
from benchmarks.measuring import show
from benchmarks.parallel import in_parallel
from benchmarks.recogniser import word_count, word_errors
from benchmarks.settings import RATE, Settings
from benchmarks.speech import Utterance, voices
from benchmarks.spoken_scenes import Line, Script
from torchsep import Separator
from torchsep.evaluation.metrics import match_by_turn
from torchsep.evaluation.scenes import Scene
from torchsep.evaluation.scoring import separated

BASELINE, RESAMPLINGS, TAIL_S = "quality, array", 2000, 0.1
Tracks = dict[str, np.ndarray]  # each system's (track, time)
Errors = dict[str, list[tuple[Utterance, int]]]


class Task(NamedTuple):
    title: str
    split: Callable[[Script, np.random.Generator], list[Script]]
    build: Callable[[Script, int, np.random.Generator], tuple[Scene, list[Line]]]
    separate: Callable[[Scene, str, np.random.Generator], Tracks]


def run(settings: Settings) -> None:
    script = spoken_scenes.transcribed(voices(settings.speech), settings.seed)
    for task in (
        Task("Two talkers at once", spoken_scenes.pairs, spoken_scenes.pair_scene, _clip_tracks),
        Task("Conversations", spoken_scenes.conversations, spoken_scenes.table_scene, _conversation_tracks),
    ):
        random = np.random.default_rng(settings.seed)
        scripts = list(enumerate(own for _ in range(settings.rounds) for own in task.split(script, random)))
        _show(task.title, in_parallel(partial(_errors, settings, task), scripts, settings.device))


def _errors(settings: Settings, task: Task, numbered: tuple[int, Script]) -> Errors:
    random = np.random.default_rng([settings.seed, numbered[0], len(numbered[1])])
    scene, lines = task.build(numbered[1], numbered[0], random)
    mixture, talkers = torch.from_numpy(scene.mixture), len(scene.references)
    systems = {"WPE + AuxIVA": peers.wpe_auxiva(mixture, talkers).numpy()} | task.separate(
        scene, settings.device, random
    )
    by_talker = {"dry speech": scene.references, "first microphone": scene.mixture[[0] * talkers]}
    turns_s = [[(line.start_s, line.end_s) for line in lines if line.talker == talker] for talker in range(talkers)]
    by_talker |= {system: match_by_turn(replace(scene, turns_s=turns_s), own) for system, own in systems.items()}

    def errors(tracks: np.ndarray, line: Line) -> tuple[Utterance, int]:
        spoken = tracks[line.talker, round(line.start_s * RATE) : round((line.end_s + TAIL_S) * RATE)]
        return line.utterance, word_errors(settings.whisper, spoken, line.utterance)

    return {system: [errors(tracks, line) for line in lines] for system, tracks in by_talker.items()}


def _clip_tracks(scene: Scene, device: str, random: np.random.Generator) -> Tracks:
    tracks = {}
    for preset in ("quality", "fast"):
        located, blind = (
            Separator(array, RATE, None, preset).to(device)(scene.mixture) for array in (scene.array, None)
        )
        tracks[f"{preset}, array"], tracks[f"{preset}, no array"] = located.sources, blind.sources
        tracks[f"{preset}, array, linear"] = located.linear_sources
    return {system: own.cpu().numpy() for system, own in tracks.items()}


def _conversation_tracks(scene: Scene, device: str, random: np.random.Generator) -> Tracks:
    with tempfile.TemporaryDirectory() as folder:
        save(scene, Path(folder), random)
        audio, ways = list(Path(folder).glob("mixture.*")), {}
        told = {"array": {"array": scene.array}, "no array": {}, "turns": {"turns": Path(folder, ROUGH)}}
        for preset in ("quality", "fast"):
            ways |= {f"{preset}, {name}": {"preset": preset, **own} for name, own in told.items()}
        ways["quality, turns, linear"] = told["turns"] | {"linear": True}
        run_command = partial(separated, audio, RATE, scene.mixture.shape[1], device=device)
        return {system: run_command(**options)[0].tracks for system, options in ways.items()}


def _show(title: str, scenes: list[Errors]) -> None:
    """The interval comes from resampling the utterances, each with all the rooms that it was spoken in."""
    utterances = sorted({utterance for scene in scenes for utterance, _ in scene[BASELINE]})
    errors, words = {system: np.zeros(len(utterances)) for system in scenes[0]}, np.zeros(len(utterances))
    for scene in scenes:
        for system, counts in scene.items():
            for utterance, count in counts:
                errors[system][utterances.index(utterance)] += count
                words[utterances.index(utterance)] += word_count(utterance) * (system == BASELINE)
    draws, rows = np.random.default_rng(0).integers(len(words), size=(RESAMPLINGS, len(words))), []
    for system, own in errors.items():
        differences = 100 * (own - errors[BASELINE])[draws].sum(1) / words[draws].sum(1)
        rows.append([system, 100 * own.sum() / words.sum(), *np.percentile(differences, [2.5, 97.5])])
    header = ["", "word error rate, %", f"less that of '{BASELINE}': 95% from", "to"]
    show(f"{title}: {len(scenes)} scenes, {words.sum():.0f} words", header, rows)
