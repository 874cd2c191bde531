"""Separation of scenes that have references. torchsep counts the talkers, and the peers are told their number."""

from functools import partial
from pathlib import Path

import torch

from benchmarks import peers, sets
from benchmarks.measuring import sdr, show
from benchmarks.parallel import in_parallel
from benchmarks.room_scenes import WALK_DEG, WALK_S
from benchmarks.settings import RATE, Settings
from torchsep import Separator, TrackingSeparator
from torchsep.evaluation.metrics import MISSING_DB, score, true_tracks
from torchsep.evaluation.scenes import Scene, find_scenes
from torchsep.evaluation.scoring import Row, mean_row
from torchsep.geometry.angles import azimuth_distance_deg

SETS = ("ring", "one_talker", "two_talkers", "more_talkers", "stereo", "scattered")
SHOWN = ("sdr", "sir", "pesq", "stoi", "azimuth_error_deg", "count_right", "lost")


def run(settings: Settings) -> None:
    chosen = {path.name: find_scenes([path]) for path in settings.scenes}
    chosen = chosen or {name: list(sets.folders(settings, name).values()) for name in SETS}
    every = [folder for folders in chosen.values() for folder in folders]
    found = dict(zip(every, in_parallel(partial(_scores, settings.device), every, settings.device), strict=True))
    rows = []
    for name, folders in (chosen | {"all": every}).items():
        for system in found[every[0]]:
            scores = [found[folder][system] for folder in folders]
            mean = mean_row(scores)
            means = [mean.get(column, torch.nan) for column in SHOWN]
            rows.append([f"{name}, {system}", *means, min(row["sdr"] for row in scores)])
    show("Quality", ["", *SHOWN, "worst sdr"], rows)
    own = {f"{folder.parent.name}/{folder.name}": found[folder]["quality"] for folder in every}
    miscounts = [[name, row["found"], row["sdr"]] for name, row in own.items() if not row["count_right"]]
    show("Scenes that `quality` miscounts", ["", "found", "sdr"], miscounts)
    if not settings.scenes:
        _tracking(settings)


def _scores(device: str, folder: Path) -> dict[str, Row]:
    scene = Scene.load(folder)
    mixture, talkers = torch.from_numpy(scene.mixture), len(scene.references)
    rows = {}
    for preset in ("quality", "fast"):
        rows[preset] = _counting(scene, preset, device)
        rows[f"{preset}, no array"] = _counting(scene.without_array(), preset, device) if scene.array else rows[preset]
    others = peers.separations(mixture, talkers) | {"first microphone": mixture[:1].expand(talkers, -1)}
    return rows | {
        name: score(scene, tracks, least_sdr=MISSING_DB) | _lost(scene, tracks) for name, tracks in others.items()
    }


def _counting(scene: Scene, preset: str, device: str) -> Row:
    result = Separator(scene.array, scene.sample_rate, None, preset).to(device)(scene.mixture)
    count = int(result.num_sources)
    scores = score(scene, result.sources[:count].cpu(), result.azimuth_deg[:count].tolist(), MISSING_DB)
    counted = {"found": count, "count_right": float(count == len(scene.references))}
    return scores | counted | _lost(scene, result.sources[:count].cpu())


def _lost(scene: Scene, tracks: torch.Tensor) -> Row:
    """Whether the scene has a lost talker."""
    return {"lost": float(true_tracks(torch.from_numpy(scene.references), tracks).sum() < len(scene.references))}


def _tracking(settings: Settings) -> None:
    (scene,), rows = sets.scenes(settings, "walking"), []
    for preset in ("quality", "fast"):
        fixed, tracked = (
            kind(scene.array, RATE, 2, preset).to(settings.device)(scene.mixture)
            for kind in (Separator, TrackingSeparator)
        )
        path_deg = scene.azimuth_deg[1] + WALK_DEG * (tracked.time_s / WALK_S - 0.5)
        error_deg = float(azimuth_distance_deg(tracked.azimuth_deg, path_deg).mean(1).min())
        rows.append([preset, sdr(scene, fixed.sources), sdr(scene, tracked.sources), error_deg])
    show("A walking talker", ["", "SDR dB, fixed", "SDR dB, tracked", "walker's azimuth error"], rows)
