"""Real recordings, which have no references: the count, and two models' predictions of what listeners would say."""

from functools import cache, partial

import distillmos
import numpy as np
import torch

from benchmarks import peers
from benchmarks.measuring import show
from benchmarks.parallel import in_parallel
from benchmarks.settings import Settings
from torchsep import MicArray, Separator
from torchsep.evaluation.cases import Case, find_cases
from torchsep.evaluation.metrics import WORST_OPINION, at_listening_level, dnsmos
from torchsep.io.audio.recording import open_recording

DISTILL_SAMPLES = 122880  # what the model hears at once


def run(settings: Settings) -> None:
    if settings.recordings is None:
        raise SystemExit("give --recordings a folder of recordings, each with a truth.json beside it")
    cases = [case for case in find_cases([settings.recordings]) if case.recording and case.talkers()]
    groups: dict[str, list[dict[str, list[float]]]] = {}
    for case, scores in zip(cases, in_parallel(partial(_scores, settings.device), cases, settings.device), strict=True):
        group = f"{case.talkers()} speaking, {'an' if case.array_file else 'no'} array"
        groups.setdefault(group, []).append(scores)
    rows = [
        [f"{group}, {system}", len(own), *np.mean([scores[system] for scores in own], 0)]
        for group, own in sorted(groups.items())
        for system in own[0]
    ]
    show("Real recordings, loudest track", ["", "clips", "counted right", "DNSMOS", "Distill-MOS"], rows)


def _scores(device: str, case: Case) -> dict[str, list[float]]:
    with open_recording(case.recording) as audio:
        mixture, rate = torch.from_numpy(audio.read()), audio.sample_rate
    array = case.array_file and MicArray.load(case.array_file, allow_wide=True)
    # The loudest of its spare outputs may be the noise, so the peer gets the better of two runs.
    runs = (run(mixture, case.talkers()).numpy() for run in (peers.wpe_auxiva, peers.quick_wpe_auxiva))
    scores = {
        "first microphone": [np.nan, *_opinions(mixture[:1].numpy(), rate)],
        "WPE + AuxIVA": [np.nan, *max(_opinions(tracks, rate) for tracks in runs)],
    }
    for preset in ("quality", "fast"):
        result = Separator(array, rate, None, preset).to(device)(mixture.to(device))
        tracks = result.sources[: int(result.num_sources)].cpu().numpy()
        scores[preset] = [len(tracks) == case.talkers(), *_opinions(tracks, rate)]
    return scores


def _opinions(tracks: np.ndarray, rate: int) -> tuple[float, float]:
    if not len(tracks):
        return WORST_OPINION, WORST_OPINION
    loudest = max(tracks, key=np.std)
    heard = torch.from_numpy(at_listening_level(loudest, rate)).float()[None, :DISTILL_SAMPLES]
    return dnsmos(loudest, rate), _distill()(heard).item()


@cache
def _distill() -> torch.nn.Module:
    return distillmos.ConvTransformerSQAModel().eval()
