"""A table of scores. torchsep counts the talkers, and the peers are told their number."""

import warnings
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from benchmarks.measuring import show
from torchsep import InputWarning, Separator
from torchsep.evaluation.metrics import score
from torchsep.evaluation.scenes import Scene
from torchsep.evaluation.scoring import COLUMNS, Row, mean_row

SHOWN = ("sdr", "sir", "pesq", "stoi", "azimuth_error_deg", "count_right")
UNSCORED = dict.fromkeys(COLUMNS, torch.nan)


def compare_systems(
    title: str,
    sets: Mapping[str, Sequence[Scene]],
    device: str,
    peers: Mapping[str, Callable[[Tensor, int], Tensor]],
    presets: Sequence[str] = ("quality", "fast"),
) -> None:
    rows = []
    for name, chosen in sets.items():
        systems = {preset: [_counting(scene, preset, device) for scene in chosen] for preset in presets}
        for system, peer in peers.items():
            systems[system] = [
                UNSCORED | score(s, peer(torch.from_numpy(s.mixture), len(s.references))) for s in chosen
            ]
        for system, scores in systems.items():
            mean = mean_row(scores)
            rows.append([f"{name}, {system}", *(mean[column] for column in SHOWN), min(row["sdr"] for row in scores)])
    show(title, ["", *SHOWN, "worst sdr"], rows)


def _counting(scene: Scene, preset: str, device: str) -> Row:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        result = Separator(scene.array, scene.sample_rate, None, preset).to(device)(
            torch.from_numpy(scene.mixture).to(device)
        )
    count = int(result.num_sources)
    scores = score(scene, result.sources[:count].cpu(), result.azimuth_deg[:count].tolist())
    return UNSCORED | scores | {"count_right": float(count == len(scene.references))}
