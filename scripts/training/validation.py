"""Runs the whole separator on scenes with held-out voices and noises, and counts who is lost."""

import warnings
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch

from scripts.training.recipe import Recipe
from scripts.training.scenes import TROUBLES, WALKERS
from torchsep import Separator
from torchsep.cli.printing import say, say_table
from torchsep.evaluation.metrics import true_tracks
from torchsep.networks.judge import Judge

PRESETS = ("quality", "fast")
CONFIDENCES = (0, 0.5, 0.7, 0.9, 0.99, 1)

Outcome = dict[str, Any]


def outcome(recipe: Recipe, weights: Path, stream: int, number: int) -> Outcome:
    scene = recipe.draw(stream, number).scene()
    found: Outcome = {"troubles": sorted(scene.troubles)}
    for preset in PRESETS:
        separator = Separator(scene.array, scene.sample_rate, None, preset)
        separator.judge = Judge(weights)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            result = separator(scene.mixture)
        count = int(result.num_sources)
        is_true = true_tracks(torch.from_numpy(scene.speech), result.sources[:count])
        found[preset] = {
            "lost": len(scene.speech) - int(is_true.sum()),
            "counted": count == len(scene.speech),
            "is_true": is_true.tolist(),
            "confidence": result.confidence[:count].tolist(),
            "warned": any("another talker" in str(warning.message) for warning in said),
        }
    return found


def report(outcomes: Sequence[Outcome], walkers: Sequence[Outcome]) -> None:
    """`walkers` are further scenes of that kind, which count in its row alone."""
    kinds = {"all": outcomes, "none of the troubles": [one for one in outcomes if not one["troubles"]]}
    kinds |= {name: [one for one in outcomes if name in one["troubles"]] for name in sorted({*TROUBLES, "crowded"})}
    kinds[WALKERS] = [*kinds[WALKERS], *walkers]
    for preset in PRESETS:
        rows = [[preset, "scenes", "right", "a talker lost", "a spare track", "a near miss", "counted right"]]
        for name, chosen in kinds.items():
            results = (one[preset] for one in chosen)
            facts = np.array([[x["lost"], not all(x["is_true"]), x["warned"], x["counted"]] for x in results], bool)
            if chosen:
                shares = np.mean(~facts[:, :2].any(1)), *facts.mean(0)
                rows.append([name, str(len(chosen)), *(f"{share:.0%}" for share in shares)])
        say("")
        say_table(rows)
    confidence, is_true = (
        np.array([x for one in outcomes for preset in PRESETS for x in one[preset][key]])
        for key in ("confidence", "is_true")
    )
    rows = [["confidence", "tracks", "mean", "talkers among them"]]
    for low, high in pairwise(CONFIDENCES):
        if (within := (confidence > low) & (confidence <= high)).any():
            rows.append(
                [f"{low} to {high}", str(within.sum()), *(f"{x[within].mean():.2f}" for x in (confidence, is_true))]
            )
    say("")
    say_table(rows)
