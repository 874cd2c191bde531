"""Scores of separated tracks: against dry references, turn by turn in a conversation, and with no reference."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.errors import import_extra
from torchsep.evaluation.scenes import Scene
from torchsep.geometry.angles import azimuth_distance_deg
from torchsep.io.audio.resampling import resample
from torchsep.io.lists.turns import Turn

CLAMP_DB = 60
MISSING_DB = -10.0  # for a talker without a track, where one miss is not to outweigh all other scores
LOST_DB = -5.0  # a talker is lost if no track of its own has this SDR
FILTER_TAPS = 512
LEAD_S, FARTHEST_S, WORTH_DB = 0.002, 0.25, 1.0  # of a reference; within which a track is sought; that a move must gain
WORST = {"sdr": -CLAMP_DB, "sir": -CLAMP_DB, "sar": -CLAMP_DB, "si_sdr": -CLAMP_DB, "pesq": 1.0, "stoi": 0.0}

REMARK_S = 1.25  # a turn up to this long is a remark
SOUNDING = 0.1  # of a reference's RMS; a quieter turn holds no speech to score
HEARD_DB, HEARD_LEVEL = -3.0, 0.1  # a turn is on a track with this SDR, and this share of the track's loudest turn
MOST_ASTRAY = 0.05
COLLAR_S = 0.25  # on each side of a boundary

LISTENING_RATE, LISTENING_RMS, LISTENING_PEAK = 16000, 0.05, 0.99
WORST_OPINION = 1.0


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


def in_step(references: np.ndarray, tracks: np.ndarray, sample_rate: int) -> tuple[np.ndarray, list[float]]:
    """The tracks, moved where they lie outside the scores' filter; and by how many seconds each was delayed.

    That filter is causal, so a track that is only a little ahead of its reference would score next to nothing.
    """
    reach, moved, delays_s = round(FARTHEST_S * sample_rate), tracks.copy(), []
    size = 1 << (references.shape[-1] + reach).bit_length()
    spectra = torch.fft.rfft(torch.from_numpy(references / np.linalg.norm(references, axis=-1, keepdims=True)), size)
    lead = round(LEAD_S * sample_rate)
    for track in moved:
        cross = spectra.conj() * torch.fft.rfft(torch.from_numpy(track / (np.linalg.norm(track) or 1)), size)
        # Partly whitened, so that the peak is the direct sound's and not that of a pitch period.
        near = torch.fft.irfft(cross * cross.abs().clamp(min=1e-20) ** -0.7).roll(reach, -1)[:, : 2 * reach].abs()
        talker, place = divmod(int(near.argmax()), 2 * reach)
        lag, delay = place - reach, 0
        if track.any() and not lead // 2 <= lag < FILTER_TAPS // 2:
            later = np.pad(track, 2 * reach)[2 * reach + lag - lead :][: len(track)]
            both = torch.from_numpy(np.stack([track, later]))
            before, after = pairwise_sdr(torch.from_numpy(references[talker])[None], both)[0] if later.any() else (0, 0)
            if after > max(before + WORTH_DB, LOST_DB):
                track[:], delay = later, lead - lag
        delays_s.append(delay / sample_rate)
    return moved, delays_s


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


def meeting_scores(scene: Scene, tracks: np.ndarray) -> dict[str, float]:
    """`astray` is the share of speech that is not on its talker's track, and `sdr` is over all turns, by their length.

    A meeting is `right` if everybody is heard on one track, no track is spare, and little is astray.
    """
    sdr, lengths, is_everyone_heard = [], [], True
    turns = _spans(scene)
    for reference, spans, track in zip(scene.references, turns, match_by_turn(scene, tracks), strict=True):
        # SDR is blind to level, so a faint leak would pass for the turn itself.
        least = HEARD_LEVEL * max((track[span].std() for anyones in turns for span in anyones), default=0)
        own = [_sdr(reference[s], track[None, s])[0] if track[s].std() > least else MISSING_DB for s in spans]
        is_everyone_heard &= max(own, default=MISSING_DB) >= HEARD_DB
        sdr += own
        lengths += [len(reference[span]) for span in spans]
    astray = float(np.average(np.less(sdr, HEARD_DB), weights=lengths))
    is_right = is_everyone_heard and len(tracks) == len(scene.references) and astray <= MOST_ASTRAY
    return {"right": float(is_right), "astray": astray, "sdr": float(np.average(sdr, weights=lengths))}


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


def dnsmos(track: np.ndarray, sample_rate: int) -> float:
    """What listeners would think of the speech, from 1 to 5: DNSMOS P.835 overall (Reddy, Gopal and Cutler)."""
    model = import_extra("speechmos.dnsmos", "metrics")
    return (
        float(model.run(at_listening_level(track, sample_rate), LISTENING_RATE)["ovrl_mos"])
        if track.any()
        else WORST_OPINION
    )


def at_listening_level(track: np.ndarray, sample_rate: int) -> np.ndarray:
    """At 16 kHz and one loudness, since the models mind both."""
    track = import_extra("scipy.signal", "metrics").resample_poly(track.astype(np.float64), LISTENING_RATE, sample_rate)
    return track * min(LISTENING_RMS / (track.std() + 1e-12), LISTENING_PEAK / (np.abs(track).max() + 1e-12))
