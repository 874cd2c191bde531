"""The quality that the manual states, on recorded speech and rooms."""

import json

import numpy as np
import pytest
import torch

from tests.helpers import azimuth_error
from torchsep import Localizer, MicArray, Separator
from torchsep.evaluation.metrics import pairwise_sdr
from torchsep.evaluation.scenes import Scene, find_scenes
from torchsep.io.recording import read_audio

TARGETS = {"ring8": (15.5, 11.5, 1), "measured": (17, 14.5, 3), "hard": (14, 10.5, 1.5)}


@pytest.mark.parametrize("preset", ["quality", "fast"])
@pytest.mark.parametrize("name", TARGETS)
def test_sdr_and_direction(name, preset, data):
    ratios, errors = [], []
    for scene in map(Scene.load, find_scenes([data / "scenes" / name])):
        result = Separator(scene.array, scene.sample_rate, len(scene.references), preset)(scene.mixture)
        best, order = pairwise_sdr(torch.from_numpy(scene.references), result.sources).max(1)
        ratios.append(best.mean())
        errors.append(
            np.mean([azimuth_error(*pair) for pair in zip(result.azimuth_deg[order], scene.azimuth_deg, strict=True)])
        )
    quality, fast, error_deg = TARGETS[name]
    assert np.mean(ratios) >= (quality if preset == "quality" else fast)
    assert preset == "fast" or min(ratios) >= 9
    assert np.mean(errors) <= error_deg


def test_counting(data):
    scenes = map(Scene.load, find_scenes([data / "scenes" / name for name in TARGETS]))
    assert sum(Localizer(s.array, s.sample_rate)(s.mixture).num_sources == len(s.references) for s in scenes) >= 19


def test_real_recordings(data):
    folder = data / "recordings/respeaker"
    for name, sources in json.loads((folder / "truth.json").read_text()).items():
        waveform, rate = read_audio(folder / name)
        found = Localizer(MicArray.load(folder / "array.json"), rate, len(sources))(waveform)
        assert azimuth_error(found.azimuth_deg, sorted(source["azimuth_deg"] for source in sources)) < 10
    waveform, rate = read_audio(data / "recordings/ring16/one_talker.wav")
    found = Localizer(MicArray.load(data / "recordings/ring16/array.json"), rate)(waveform)
    assert found.num_sources == 1 and azimuth_error(found.azimuth_deg, 56) < 6
