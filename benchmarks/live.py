"""The live separator, and its dereverberation beside nara_wpe's online WPE."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from benchmarks import peers
from benchmarks.measuring import compare, sdr, show
from benchmarks.sets import scenes
from benchmarks.settings import RATE, Settings
from torchsep import Dereverberator, StreamingSeparator
from torchsep.streaming.engine import Engine
from torchsep.streaming.schedule import LIVE
from torchsep.streaming.tasks import Task

CHUNK = 320
HEADER = ["", "times real time", "peak MB", "SDR dB from 2 s on"]


def run(settings: Settings) -> None:
    device, rows = settings.device, []
    for name in ("with the array", "no array"):
        found = []
        for scene in scenes(settings, "ring"):
            separator = StreamingSeparator(None if name == "no array" else scene.array, RATE, 2).to(device)
            r = compare({"": partial(separate, separator, torch.from_numpy(scene.mixture).to(device))}, device, 1)[""]
            found.append((10 / r.seconds, r.peak_mb, sdr(scene, r.output, 2)))
        rows.append([name, *np.median(found, 0)[:2], np.mean(found, 0)[2]])
    show("Live separation, 20 ms chunks", HEADER, rows)

    scene = scenes(settings, "lone_talker")[0]
    waveform = torch.from_numpy(scene.mixture).to(device)
    pipeline = Dereverberator(RATE, mclp=separator._separator.mclp)
    systems = {
        "torchsep": lambda: torch.cat(
            [step.tracks for step in Engine(Task(pipeline, LIVE)).run(waveform.split(CHUNK, -1))], -1
        ),
        "nara_wpe OnlineWPE": partial(peers.nara_online, waveform),
    }
    results = compare(systems, device, 1)
    show(
        "Live dereverberation",
        HEADER,
        [[n, 10 / r.seconds, r.peak_mb, sdr(scene, r.output[:1], 2)] for n, r in results.items()],
    )


def separate(separator: StreamingSeparator, waveform: Tensor) -> Tensor:
    pieces = [separator(chunk).sources for chunk in waveform.split(CHUNK, -1)]
    return torch.cat([*pieces, separator.flush().sources], -1)[:, separator.delay_samples :]
