"""Conversations as the command separates them: with rough turns given, and with the talkers left to be found."""

from functools import partial
from pathlib import Path

from benchmarks import sets
from benchmarks.conversation_scenes import ROUGH
from benchmarks.measuring import show
from benchmarks.parallel import in_parallel
from benchmarks.settings import Settings
from torchsep.evaluation.metrics import diarisation_error, turn_scores
from torchsep.evaluation.scenes import Scene
from torchsep.evaluation.scoring import separated


def run(settings: Settings) -> None:
    folders = sets.folders(settings, "conversations")
    scores = in_parallel(partial(_scores, settings.device), list(folders.values()), settings.device)
    rows = [[name, *own] for name, own in zip(folders, scores, strict=True)]
    rows.append(["mean", *(sum(column) / len(column) for column in zip(*scores, strict=True))])
    show("Conversations", ["", "SDR, rough turns", "SDR, no turns", "tracks", "diarisation error"], rows)


def _scores(device: str, folder: Path) -> list[float]:
    scene = Scene.load(folder)
    guided, blind = (
        separated([scene.mixture_file], scene.sample_rate, scene.mixture.shape[1], device=device, **told)[0]
        for told in ({"turns": folder / ROUGH}, {"array": scene.array})
    )
    by_turn = [turn_scores(scene, outputs.tracks)["turn_sdr"] for outputs in (guided, blind)]
    return [*by_turn, len(blind.tracks), diarisation_error(scene, blind.turns)]
