from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.helpers import (
    RATE,
    RING,
    RING_OPTION,
    azimuth_error,
    error_db,
    mixture,
    read_result,
    sdr,
    write_audio,
)
from torchsep import Dereverberator, Separator, TrackingSeparator
from torchsep.evaluation.scenes import Scene
from torchsep.geometry.angles import azimuth_distance_deg, to_vectors
from torchsep.streaming.engine import Engine
from torchsep.streaming.schedule import TRACKING
from torchsep.streaming.talkers import Sighting, TalkerRegister
from torchsep.streaming.tasks import Separating, Task

SHORT_BLOCKS = replace(TRACKING, block_s=2, lookahead_s=0.5, context_s=1, listen_s=0.5, history_s=1)


@pytest.mark.parametrize("length", [1, 700, 32000 - 768, 32000, 40000 - 768, 71999])
def test_blocks_join_without_a_seam(length):
    pipeline = Dereverberator(RATE, check_input=False)
    pipeline.mclp = None
    waveform = torch.randn(2, length) * torch.hann_window(length + 2)[1:-1]
    joined = torch.cat([step.tracks for step in Engine(Task(pipeline, SHORT_BLOCKS)).run(waveform.split(5000, -1))], -1)
    spectrum = pipeline.stft(waveform)
    spectrum[:, :2] = 0
    assert error_db(joined, pipeline.stft.inverse(spectrum, length)) < -100


def test_memory_does_not_grow_with_length():
    engine = Engine(Task(Dereverberator(RATE, "fast"), SHORT_BLOCKS))
    for _ in engine.run(torch.randn(2, RATE) for _ in range(30)):
        assert engine.history.spectrum.shape[-1] * 256 < 4 * RATE and engine.queue.waiting < 4 * RATE


def test_the_papers_blocks_run_in_the_engine(hastened_paper):
    steps = list(Engine(Separating(Separator(RING, RATE, 2, "paper"), SHORT_BLOCKS)).run([mixture()]))
    assert sdr(torch.cat([step.tracks for step in steps], -1)) > 9


def test_a_stronger_newcomer_takes_the_place_of_a_false_start():
    register = TalkerRegister(1, replaces=True)
    here, there = to_vectors(torch.tensor([10.0, 200.0]), torch.zeros(2))
    assert register.update([Sighting(here, 3.0)], 1) == [0]
    assert register.update([Sighting(there, 2.0)], 2) == [-1]
    assert register.update([Sighting(there, 20.0)], 3) == [0]
    assert torch.equal(register.talkers[0].direction, there)


def test_tracking_follows_a_walk_through_zero(cli, tmp_path):
    path_deg = (340 + 5 * np.arange(9)) % 360
    walk = torch.cat([mixture(0.6, (float(azimuth),), seed=int(azimuth), t60_s=0.2) for azimuth in path_deg], -1)
    result = TrackingSeparator(RING, RATE, preset="fast")(walk)
    truth = 337.5 + 5 / 0.6 * result.time_s
    assert result.num_sources == 1 and result.sources.shape == (1, walk.shape[-1])
    assert azimuth_distance_deg(result.azimuth_deg[0], truth).mean() < 5
    cli("separate", write_audio(tmp_path / "walk.wav", walk), *RING_OPTION, "--track", "--preset", "fast", "-o", "out")
    stored, tracks = read_result("out/walk")
    assert error_db(tracks, result.sources) < -60
    assert azimuth_error([point["azimuth_deg"] for point in stored["sources"][0]["track"]], result.azimuth_deg[0]) < 0.1
    assert cli("locate", "walk.wav", *RING_OPTION, "--track").out.count(" s  azimuth") == len(truth)


def test_tracking_silence_finds_nobody():
    result = TrackingSeparator(RING, RATE)(torch.zeros(6, RATE))
    assert result.num_sources == 0 and not result.sources.any() and result.sources.shape == (1, RATE)


@pytest.mark.parametrize("preset", ["fast", "quality"])
@pytest.mark.filterwarnings("error::torchsep.InputWarning")
def test_the_walk(preset, data):
    walk = Scene.load(data / "scenes/moving/walk_90deg")
    tracked = TrackingSeparator(walk.array, RATE, 2, preset)(walk.mixture)
    truth = torch.stack([106.3 + 0 * tracked.time_s, 206.3 + 6 * tracked.time_s])
    assert (azimuth_distance_deg(tracked.azimuth_deg.sort(0)[0], truth).mean(1) < 5).all()
    assert sdr(tracked.sources, walk) > sdr(Separator(walk.array, RATE, 2, preset)(walk.mixture).sources, walk)
