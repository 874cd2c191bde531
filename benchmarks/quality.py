"""Separation quality on each set of scenes, and of tracking."""

import torch

from benchmarks import peers
from benchmarks.material import DATA, RATE, scenes, sdr
from benchmarks.measuring import show
from torchsep import Separator, TrackingSeparator
from torchsep.evaluation.metrics import score
from torchsep.evaluation.scoring import COLUMNS, mean_row, score_preset
from torchsep.geometry.angles import azimuth_distance_deg

SHOWN = ("sdr", "sir", "pesq", "stoi", "azimuth_error_deg", "count_right")


def run(device: str, repeats: int) -> None:
    rows = []
    for name in ("ring8", "measured", "hard") if DATA else ("synthesised",):
        chosen = scenes(name)
        systems = {preset: [score_preset(scene, preset, device) for scene in chosen] for preset in ("quality", "fast")}
        systems["WPE + AuxIVA"] = [
            dict.fromkeys(COLUMNS, torch.nan)
            | score(s, peers.wpe_auxiva(torch.from_numpy(s.mixture), len(s.references)))
            for s in chosen
        ]
        for system, scores in systems.items():
            mean = mean_row(scores)
            rows.append([f"{name}, {system}", *(mean[column] for column in SHOWN), min(row["sdr"] for row in scores)])
    show("Quality", ["", *SHOWN, "worst sdr"], rows)
    if DATA:
        tracking(device)


def tracking(device: str) -> None:
    """One talker sits, and one walks a quarter circle at a constant rate."""
    scene, rows = scenes("moving")[0], []
    waveform = torch.from_numpy(scene.mixture).to(device)
    for preset in ("quality", "fast"):
        fixed, tracked = (
            kind(scene.array, RATE, 2, preset).to(device)(waveform) for kind in (Separator, TrackingSeparator)
        )
        path_deg = scene.azimuth_deg[1] + 90 * (tracked.time_s * RATE / waveform.shape[-1] - 0.5)
        error_deg = float(azimuth_distance_deg(tracked.azimuth_deg, path_deg).mean(1).min())
        rows.append([preset, sdr(scene, fixed.sources), sdr(scene, tracked.sources), error_deg])
    show("A walking talker", ["", "SDR dB, fixed", "SDR dB, tracked", "walker's azimuth error"], rows)
