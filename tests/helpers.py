import json
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import soundfile
import torch

from torchsep import MicArray
from torchsep.evaluation import synthetic
from torchsep.evaluation.metrics import pairwise_sdr
from torchsep.evaluation.synthetic import synthetic_scene
from torchsep.functional import steering_vectors
from torchsep.geometry.angles import azimuth_distance_deg, to_vectors

ROOT = Path(__file__).parent.parent
RATE = 16000
RING = MicArray.circular(6, 0.05)
RING_OPTION = ("--array", "circular:6:0.05")
FAST = (*RING_OPTION, "--sources", 2, "--preset", "fast")
AZIMUTHS = [60.0, 200.0]
EXACT_DB = -60  # in float64; padding moves the edges of a few smoothing windows
COMMAND = [sys.executable, "-m", "torchsep"]


@cache
def scene(duration_s=2.0, azimuths=tuple(AZIMUTHS), array=RING, elevation=10.0, **settings):
    return synthetic_scene(
        array, [(azimuth, elevation) for azimuth in azimuths], duration_s, **{"t60_s": 0.3, **settings}
    )


def mixture(*arguments, **settings):
    return torch.tensor(scene(*arguments, **settings).mixture)


def lone_talker(duration_s, azimuth, pitch_hz):
    with patch.object(synthetic, "PITCHES_HZ", (pitch_hz,)):
        return torch.tensor(synthetic_scene(RING, [(azimuth, 10)], duration_s, t60_s=0.3, seed=int(azimuth)).mixture)


def exact_mixture(*arguments, **settings):
    """For properties that hold exactly. In float32, rounding may decide a near tie in the search either way."""
    return mixture(*arguments, **settings).double()


def sdr(tracks, of=None, start=0):
    """The mean over talkers of the best track's SDR."""
    references = torch.from_numpy((of or scene()).references)[:, start:]
    tracks = torch.as_tensor(tracks).cpu()[:, start:]
    return float(pairwise_sdr(references, tracks[tracks.any(-1)]).amax(1).mean())


TURNS = ((0, 0.1, 1.9), (1, 1.4, 3.6), (2, 3.2, 5.0), (3, 4.6, 6.4), (0, 6.0, 7.9))  # speaker, start and end


@cache
def conversation(array=RING):
    """Four people whose `TURNS` overlap."""
    parts = [scene(8.0, (azimuth,), array, seed=k) for k, azimuth in enumerate((20.0, 110.0, 200.0, 290.0))]
    heard, references = np.zeros_like(parts[0].mixture), np.zeros((4, 8 * RATE), np.float32)
    for speaker, start, end in TURNS:
        span, part = slice(round(start * RATE), round(end * RATE)), parts[speaker]
        heard[:, span] += part.mixture[:, span] / part.mixture.std() / 30
        references[speaker, span] = part.references[0, span]
    return replace(parts[0], mixture=heard, references=references, azimuth_deg=[p.azimuth_deg[0] for p in parts])


def turn_sdr(tracks, talk):
    """Each of `TURNS`, on its speaker's track."""
    spans = [(speaker, slice(round(start * RATE), round(end * RATE))) for speaker, start, end in TURNS]
    references = torch.from_numpy(talk.references)
    return [float(pairwise_sdr(references[k, span][None], tracks[k, span][None])) for k, span in spans]


def error_db(actual, expected):
    actual, expected = torch.as_tensor(actual), torch.as_tensor(expected)
    return float(20 * ((actual - expected).norm() / expected.norm()).log10())


def azimuth_error(found, expected=AZIMUTHS):
    return float(azimuth_distance_deg(torch.as_tensor(found).cpu(), torch.as_tensor(expected)).max())


def plane_waves(array, directions_deg, frames=120, noise=0.01, dtype=torch.complex64):
    """A spectrum of sources that take turns, the sources themselves, and their steering vectors."""
    directions = to_vectors(*torch.tensor(directions_deg, dtype=torch.float64).T)
    steering = steering_vectors(array.positions, directions, torch.linspace(0, RATE / 2, 513, dtype=torch.float64))
    count = len(directions)
    speaking = torch.arange(frames) // 12 % count == torch.arange(count)[:, None, None]
    sources = torch.randn(count, 513, frames, dtype=torch.complex128) * speaking
    spectrum = torch.einsum("fck,kft->cft", steering, sources)
    return tuple(x.to(dtype) for x in (spectrum + noise * torch.randn_like(spectrum), sources, steering))


def write_audio(path, waveform, rate=RATE, subtype="FLOAT", **settings):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.asarray(waveform).T, rate, subtype, **settings)
    return path


def read_result(folder):
    """result.json, and the tracks that it lists."""
    result = json.loads(Path(folder, "result.json").read_text())
    files = [entry["file"] for entry in (result, *result.get("sources", ())) if "file" in entry]
    tracks = [soundfile.read(Path(folder, file), dtype="float32", always_2d=True)[0].T for file in files]
    return result, torch.from_numpy(np.concatenate(tracks)) if tracks else None


def faults(warnings):
    """All but the judge's doubt, which a hard recording may rightly give."""
    return [text for text in warnings if "another talker may be present" not in text]


def run_command(*arguments, **settings):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, timeout=240, **settings)
