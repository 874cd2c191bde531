"""Tracks as our own separation leaves them, each with the truth about its residue."""

import warnings

import numpy as np
import torch
from scipy.linalg import solve_toeplitz
from scipy.signal import correlate, oaconvolve
from torch import Tensor

from scripts.training.recipe import Recipe
from scripts.training.scenes import WALKERS
from torchsep import Separator
from torchsep.evaluation.metrics import FILTER_TAPS, pairwise_sdr
from torchsep.functional.support.linalg import nonzero
from torchsep.functional.support.smoothing import moving_average
from torchsep.networks.residue import in_ranges, track_bands

QUALITY, LINEAR, GIVEN_TURNS = 0.6, 0.08, 0.25  # shares of the scenes
TURN_S, TURN_LEVEL = 0.5, 0.02


def separated_tracks(scenes: Recipe, stream: int, number: int) -> list[dict[str, Tensor]]:
    """Walkers are left out, since a fixed filter takes much of their own voice for an error."""
    draw = scenes.draw(stream, number)
    if draw.clip == WALKERS or not draw.count or "walks" in (scene := draw.scene()).troubles:
        return []
    speech, rate = torch.from_numpy(scene.speech), scene.sample_rate
    is_quality, is_linear, has_turns = draw.random.uniform(size=3) < (QUALITY, LINEAR, GIVEN_TURNS)
    separator = Separator(scene.array, rate, None, "quality" if is_quality else "fast")
    with warnings.catch_warnings(action="ignore"):
        result = separator(scene.mixture, activity=_activity(speech, rate) if has_turns else None)
    tracks = result.linear_sources if is_linear else result.sources
    if not len(tracks := tracks[tracks.any(-1)] / tracks.abs().max()):
        return []
    owners = pairwise_sdr(speech, tracks).argmax(0)
    talkers = torch.stack([_explained(speech[owner], track) for owner, track in zip(owners, tracks, strict=True)])
    bands = track_bands(tracks, rate)
    talker, residue = (in_ranges(track_bands(part, rate)) for part in (talkers, tracks - talkers))
    fields = {
        "own": bands.bfloat16(),
        "others": (bands.sum(0) - bands).relu().bfloat16(),
        "share": (residue / nonzero(talker + residue)).half(),
        "sdr_db": 10 * (talkers.square().sum(-1) / (tracks - talkers).square().sum(-1)).log10(),
    }
    return [{name: values[row].clone() for name, values in fields.items()} for row in range(len(tracks))]


def _activity(speech: Tensor, rate: int) -> Tensor:
    levels = moving_average(speech.unfold(-1, rate // 100, rate // 100).square().mean(-1), round(100 * TURN_S) | 1, -1)
    return (levels > TURN_LEVEL * levels.amax(-1, keepdim=True)).float()


def _explained(speech: Tensor, track: Tensor) -> Tensor:
    """What BSS Eval takes for the talker: the dry speech, through the filter that fits the track best."""
    dry, heard = speech.double().numpy(), track.double().numpy()
    own, cross = (correlate(x, dry, method="fft")[len(dry) - 1 :][:FILTER_TAPS] for x in (dry, heard))
    own[0] *= 1 + 1e-7
    return torch.from_numpy(oaconvolve(dry, solve_toeplitz(own, cross))[: len(dry)].astype(np.float32))
