"""Separation quality on each set of scenes that has an array, and of tracking."""

import torch

from benchmarks import peers
from benchmarks.material import DATA, RATE, scenes, sdr
from benchmarks.measuring import show
from benchmarks.scores import compare_systems
from torchsep import Separator, TrackingSeparator
from torchsep.geometry.angles import azimuth_distance_deg


def run(device: str, repeats: int) -> None:
    names = ("ring8", "measured", "hard") if DATA else ("synthesised",)
    compare_systems("Quality", {name: scenes(name) for name in names}, device, {"WPE + AuxIVA": peers.wpe_auxiva})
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
