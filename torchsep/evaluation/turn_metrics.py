"""Scores of a conversation: each turn on its talker's track, and the diarisation error rate."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch

from torchsep.errors import import_extra
from torchsep.evaluation.metrics import MISSING_DB, pairwise_sdr
from torchsep.evaluation.scenes import Scene
from torchsep.io.lists.turns import Turn

REMARK_S = 1.25  # a turn up to this long is a remark
SOUNDING = 0.1  # of a reference's RMS; a quieter turn holds no speech to score
COLLAR_S = 0.25  # on each side of a boundary


def turn_scores(scene: Scene, tracks: np.ndarray) -> dict[str, float]:
    """Each talker has one track throughout. Turns count by their length, and remarks are scored apart."""
    stoi, rate = import_extra("pystoi", "metrics").stoi, scene.sample_rate
    turns, remarks = [], []
    for reference, spans, track in zip(scene.references, _spans(scene), match_by_turn(scene, tracks), strict=True):
        for span in spans:
            dry, heard = reference[span], track[span]
            if len(dry) <= REMARK_S * rate:
                remarks.append(_sdr(dry, heard[None])[0])
            else:
                turns.append((_sdr(dry, heard[None])[0], stoi(dry, heard, rate) if heard.any() else 0, len(dry)))
    sdr, intelligibility = np.average(turns, 0, [length for *_, length in turns])[:2] if turns else [math.nan] * 2
    remark_sdr = np.mean(remarks) if remarks else math.nan
    return {"turn_sdr": float(sdr), "remark_sdr": float(remark_sdr), "turn_stoi": float(intelligibility)}


def match_by_turn(scene: Scene, tracks: np.ndarray) -> np.ndarray:
    """Each talker's track, for the highest SDR over all turns. Where there are too few, it may be silence."""
    tracks = np.pad(tracks, ((0, max(0, len(scene.references) - len(tracks))), (0, 0)))
    fit = np.zeros((len(scene.references), len(tracks)))
    for own, reference, spans in zip(fit, scene.references, _spans(scene), strict=True):
        for span in spans:
            own += _sdr(reference[span], tracks[:, span]) * len(reference[span])
    return tracks[import_extra("scipy.optimize", "metrics").linear_sum_assignment(fit, maximize=True)[1]]


def diarisation_error(scene: Scene, found: Sequence[Turn]) -> float:
    """Missed, false and confused speech over all speech, with overlap counted."""
    core, metrics = (import_extra(f"pyannote.{name}", "metrics") for name in ("core", "metrics.diarization"))

    def annotation(turns: Iterable[Turn]) -> Any:
        labelled = core.Annotation()
        for index, turn in enumerate(turns):
            labelled[core.Segment(turn.start_s, turn.end_s), index] = turn.speaker
        return labelled

    whole = core.Timeline([core.Segment(0, scene.mixture.shape[1] / scene.sample_rate)])
    truth = (Turn(str(talker), *turn) for talker, turns in enumerate(scene.turns_s) for turn in turns)
    return float(metrics.DiarizationErrorRate(collar=2 * COLLAR_S)(annotation(truth), annotation(found), uem=whole))


def _spans(scene: Scene) -> list[list[slice]]:
    kept, rate = [], scene.sample_rate
    for reference, turns in zip(scene.references, scene.turns_s, strict=True):
        spans, least = (slice(int(start * rate), int(end * rate)) for start, end in turns), SOUNDING * reference.std()
        kept.append([span for span in spans if reference[span].size and reference[span].std() > least])
    return kept


def _sdr(reference: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    sdr, sounding = np.full(len(tracks), MISSING_DB), tracks.any(-1)
    if sounding.any():
        sdr[sounding] = pairwise_sdr(torch.from_numpy(reference)[None], torch.from_numpy(tracks[sounding]))[0]
    return sdr.clip(MISSING_DB)
