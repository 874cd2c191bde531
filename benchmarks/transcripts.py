"""Who said what in whole meetings, beside one microphone and a peer, by one recogniser.

The scenes of `--scenes` must list the `words` of their turns. torchsep is given nothing but any array that a scene has.
The others are cut at the true turns, and the peer is told the number of people and scored on its best outputs.
"""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks import peers
from benchmarks.measuring import show
from benchmarks.settings import RATE, Settings
from torchsep.evaluation.metrics import diarisation_error, match_by_turn
from torchsep.evaluation.scenes import Scene, find_scenes
from torchsep.evaluation.scoring import scene_words, separated
from torchsep.evaluation.words import word_errors
from torchsep.io.lists.turns import Turn
from torchsep.streaming.activity import active_intervals, frame_power
from torchsep.transcription.cuts import MARGIN_S, PEAK
from torchsep.transcription.transcribing import BATCH
from torchsep.transcription.whisper import Whisper

HOP = 256
Scores = tuple[float, float, float]  # cpWER, tcpWER, and the diarisation error rate


def run(settings: Settings) -> None:
    model = settings.whisper if Path(settings.whisper).is_dir() else f"openai/whisper-{settings.whisper}"
    whisper, folders = Whisper(model, "en", settings.device), find_scenes(settings.scenes)
    if not folders:
        raise SystemExit("transcripts needs --scenes")
    scores = {name: [system(Scene.load(folder), whisper) for folder in folders] for name, system in SYSTEMS.items()}
    rows = [[folder.name, *(own[k][0] for own in scores.values())] for k, folder in enumerate(folders)]
    show("cpWER", ["", *scores], rows)
    means = [[name, *np.mean(own, 0)] for name, own in scores.items()]
    show("Transcripts, means", ["", "cpWER", "tcpWER", "diarisation error"], means)


def dry_speech(scene: Scene, whisper: Whisper) -> Scores:
    return *_at_true_turns(scene, scene.references, whisper), math.nan


def microphone(scene: Scene, whisper: Whisper) -> Scores:
    return *_at_true_turns(scene, scene.mixture[[0] * len(scene.references)], whisper), _error(scene, scene.mixture[:1])


def peer(scene: Scene, whisper: Whisper) -> Scores:
    tracks = peers.quick_wpe_auxiva(torch.from_numpy(scene.mixture), len(scene.references)).numpy()
    return *_at_true_turns(scene, match_by_turn(scene, tracks), whisper), _error(scene, tracks)


def ours(preset: str, scene: Scene, whisper: Whisper) -> Scores:
    options = {"array": scene.array, "preset": preset, "model": whisper.model, "language": whisper.language}
    samples = scene.mixture.shape[-1]
    found = separated([scene.mixture_file], RATE, samples, command="transcribe", device=whisper.device, **options)[0]
    return *word_errors(scene_words(scene), found.segments).values(), diarisation_error(scene, found.turns)


SYSTEMS: dict[str, Callable[[Scene, Whisper], Scores]] = {
    "dry speech": dry_speech,
    "microphone": microphone,
    "WPE + AuxIVA": peer,
    "quality": partial(ours, "quality"),
}


def _at_true_turns(scene: Scene, tracks: np.ndarray, whisper: Whisper) -> list[float]:
    said = scene_words(scene)
    spans = (
        slice(max(0, round((x.start_time - MARGIN_S) * RATE)), round((x.end_time + MARGIN_S) * RATE)) for x in said
    )
    clips = [tracks[int(one.speaker), span] for one, span in zip(said, spans, strict=True)]
    clips = [PEAK * clip / (np.abs(clip).max() or 1) for clip in clips]
    words = [text for first in range(0, len(clips), BATCH) for text in whisper(clips[first : first + BATCH])]
    heard = [one._replace(words=text) for one, text in zip(said, words, strict=True)]
    return list(word_errors(said, heard).values())


def _error(scene: Scene, tracks: np.ndarray) -> float:
    """With turns from the tracks' power, as torchsep finds them where no network serves."""
    activity = active_intervals(frame_power(tracks, HOP), HOP / RATE, tracks.shape[-1] / RATE)
    return diarisation_error(scene, [Turn(str(k), *span) for k, own in enumerate(activity) for span in own])
