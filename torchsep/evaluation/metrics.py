"""Scores of separated tracks against dry references, by the established libraries."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.errors import import_extra
from torchsep.evaluation.scenes import Scene
from torchsep.geometry.angles import azimuth_distance_deg
from torchsep.io.audio.resampling import resample

CLAMP_DB = 60
MISSING_DB = -10.0  # for a talker without a track, where one miss is not to outweigh all other scores
LOST_DB = -5.0  # a talker is lost if no track of its own has this SDR
FILTER_TAPS = 512
WORST = {"sdr": -CLAMP_DB, "sir": -CLAMP_DB, "sar": -CLAMP_DB, "si_sdr": -CLAMP_DB, "pesq": 1.0, "stoi": 0.0}


def score(
    scene: Scene, tracks: Tensor, azimuth_deg: Sequence[float | None] = (), least_sdr: float = -CLAMP_DB
) -> dict[str, float]:
    """Means over the scene's talkers. A talker whose track is missing or silent gets the worst scores."""
    bss_eval = import_extra("fast_bss_eval", "metrics")
    references, tracks = torch.from_numpy(scene.references).double(), tracks.double().cpu()
    talkers, outputs = match(references, tracks)
    scores = {name: np.full(len(references), float(worst)) for name, worst in WORST.items()}
    if talkers:
        # The library scores reference k against estimate k, so an unmatched talker needs a stand-in.
        estimates = tracks[outputs[0]].repeat(len(references), 1)
        estimates[talkers] = tracks[outputs]
        ratios = bss_eval.bss_eval_sources(references, estimates, compute_permutation=False, clamp_db=CLAMP_DB)
        for name, values in zip(("sdr", "sir", "sar"), ratios, strict=True):
            scores[name][talkers] = values[talkers].numpy()
        for talker in talkers:
            for name, value in _pair_scores(references[talker], estimates[talker], scene.sample_rate).items():
                scores[name][talker] = value
    scores["sdr"] = scores["sdr"].clip(least_sdr)
    means = {name: float(values.mean()) for name, values in scores.items()}
    found = dict(enumerate(azimuth_deg if scene.azimuth_deg else ()))
    pairs = [
        (found[k], scene.azimuth_deg[t]) for t, k in zip(talkers, outputs, strict=True) if found.get(k) is not None
    ]
    means["azimuth_error_deg"] = float(azimuth_distance_deg(*torch.tensor(pairs).T).mean()) if pairs else math.nan
    return means | ({"sir": math.nan} if len(references) == 1 else {})


def true_tracks(references: Tensor, tracks: Tensor) -> np.ndarray:
    """Whether each track is some talker's own. The talkers beyond their number are lost."""
    is_true = np.zeros(len(tracks), bool)
    if len(references) and len(tracks):
        ratios = pairwise_sdr(references, tracks).numpy().clip(MISSING_DB)
        talkers, own = import_extra("scipy.optimize", "metrics").linear_sum_assignment(ratios, maximize=True)
        is_true[own] = ratios[talkers, own] >= LOST_DB
    return is_true


def match(references: Tensor, tracks: Tensor) -> tuple[list[int], list[int]]:
    """The talkers and the tracks that pair off with the highest total SDR."""
    sounding = tracks.any(-1).nonzero().flatten()
    if not len(sounding):
        return [], []
    pairwise = pairwise_sdr(references, tracks[sounding])
    talkers, outputs = import_extra("scipy.optimize", "metrics").linear_sum_assignment(-pairwise.numpy())
    return talkers.tolist(), sounding[outputs].tolist()


def pairwise_sdr(references: Tensor, tracks: Tensor) -> Tensor:
    """BSS Eval's SDR of each track against each reference: (reference, track). The demo has no extra to do it."""
    size = 1 << (references.shape[-1] + FILTER_TAPS).bit_length()
    ours, theirs = (
        torch.fft.rfft(x / x.norm(dim=-1, keepdim=True), size) for x in (references.double(), tracks.double())
    )
    own = torch.fft.irfft(ours * ours.conj())[:, :FILTER_TAPS]
    cross = torch.stack([torch.fft.irfft(row.conj() * theirs)[:, :FILTER_TAPS].T for row in ours])
    lags = torch.arange(FILTER_TAPS)
    # One at a time: torch's batched LU fails at this size once the thread count has been set.
    filters = [
        torch.linalg.solve(row[(lags[:, None] - lags).abs()], seen) for row, seen in zip(own, cross, strict=True)
    ]
    explained = (cross * torch.stack(filters)).sum(1).clamp(1e-9, 1 - 1e-9)
    return (10 * (explained / (1 - explained)).log10()).clamp(-CLAMP_DB, CLAMP_DB)


def _pair_scores(reference: Tensor, estimate: Tensor, sample_rate: int) -> dict[str, Any]:
    bss_eval, pesq, stoi = (import_extra(name, "metrics") for name in ("fast_bss_eval", "pesq", "pystoi"))
    rate = 8000 if sample_rate < 16000 else 16000
    try:
        pair = (resample(x, sample_rate, rate).numpy() for x in (reference, estimate))
        quality = pesq.pesq(rate, *pair, "wb" if rate == 16000 else "nb")
    except pesq.PesqError:  # too short, or no speech in it
        quality = math.nan
    return {
        "si_sdr": float(bss_eval.si_sdr(_aligned(reference, estimate)[None], estimate[None], clamp_db=CLAMP_DB)),
        "pesq": quality,
        "stoi": stoi.stoi(reference.numpy(), estimate.numpy(), sample_rate),
    }


def _aligned(reference: Tensor, estimate: Tensor) -> Tensor:
    """SI-SDR allows no delay, and a reference leads the sound."""
    size = 1 << (len(reference) + FILTER_TAPS).bit_length()
    correlation = torch.fft.irfft(torch.fft.rfft(reference, size).conj() * torch.fft.rfft(estimate, size))
    return pad(reference, (int(correlation[:FILTER_TAPS].abs().argmax()), 0))[: len(reference)]
