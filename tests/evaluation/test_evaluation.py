import csv
import json
import runpy
from pathlib import Path

import fast_bss_eval
import numpy as np
import pytest
import torch

from tests.helpers import RATE, RING, RING_OPTION, azimuth_error, scene, sdr, write_audio
from torchsep import Localizer, MicArray, nn
from torchsep.evaluation.metrics import pairwise_sdr, score
from torchsep.evaluation.rooms import room_response
from torchsep.evaluation.scenes import Scene
from torchsep.evaluation.synthetic import voice
from torchsep.geometry.angles import to_angles


@pytest.fixture
def speech(tmp_path):
    for index, rate in enumerate((16000, 22050, 16000)):
        write_audio(
            tmp_path / f"speech/{index}.wav",
            voice(2 * rate, rate, 110 + 50 * index, np.random.default_rng(index)),
            rate,
        )
    return tmp_path / "speech"


def test_the_demos_sdr_is_that_of_the_library():
    references, tracks = torch.from_numpy(scene().references).double(), torch.from_numpy(scene().mixture[:2]).double()
    torch.testing.assert_close(
        pairwise_sdr(references, tracks), -fast_bss_eval.sdr_loss(tracks, references, pairwise=True)
    )


def test_missing_and_spare_tracks():
    noisy = torch.from_numpy(scene().references) + 0.01 * torch.randn(2, 2 * RATE)
    both = score(scene(), noisy.flip(0), [203, 59])
    assert both["azimuth_error_deg"] == 2 and both["si_sdr"] == pytest.approx(both["sdr"], abs=0.5)
    assert score(scene(), torch.cat([noisy, torch.randn(1, 2 * RATE)]))["sdr"] == pytest.approx(both["sdr"])
    assert score(scene(), noisy * torch.tensor([[0], [1]]))["sdr"] == pytest.approx((both["sdr"] - 60) / 2, abs=2)
    assert score(scene(), noisy[:0])["sdr"] == -60


def test_a_preset_and_its_files_score_alike(cli, tmp_path):
    name = "=SUM(1)"
    (tmp_path / "scenes" / name).mkdir(parents=True)
    scene().save(tmp_path / "scenes" / name)
    table = cli("evaluate", "scenes", "--preset", "fast", "--json", "own.json", "--csv", "own.csv").out
    cli("separate", f"scenes/{name}/mixture.flac", *RING_OPTION, "--preset", "fast", "-o", "out")
    (tmp_path / "out/mixture").rename(tmp_path / "out" / name)
    cli("evaluate", "scenes", "--outputs", "out", "--json", "files.json")
    own, files = (json.loads(Path(file).read_text())["mean"] for file in ("own.json", "files.json"))
    assert own.pop("times_real_time") > 0 and files.pop("times_real_time") is None
    assert files == pytest.approx(own, abs=0.1) and own["sdr"] > 9 and f"{own['sdr']:.2f}" in table
    assert next(csv.DictReader(Path("own.csv").read_text().splitlines()))["scene"] == f"'{name}"
    assert "exists already" in cli("evaluate", "scenes", "--json", "own.json", status=1).err
    assert "no outputs in" in cli("evaluate", "scenes", "--outputs", "nowhere", status=1).err


def test_agrees_with_the_data_sets_own_scorer(data, cli):
    folder = data / "scenes/hard/short_3s"
    theirs = runpy.run_path(str(data / "score_scenes.py"))["score_scene"](folder, "fast")
    cli("evaluate", folder, "--preset", "fast", "--json", "ours.json")
    ours = json.loads(Path("ours.json").read_text())["mean"]
    for name in ("sdr", "sir", "pesq", "stoi"):
        assert ours[name] == pytest.approx(theirs[name], abs=0.005)
    assert ours["azimuth_error_deg"] == pytest.approx(theirs["azimuth_error"], abs=0.005)


@pytest.mark.parametrize("array", ["circular:6:0.05", "linear:6:0.04"])
def test_simulated_scenes_are_seeded_and_true(array, speech, cli):
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        cli("simulate", speech, "--array", array, "--duration", 2.5, "--t60", 0.25, "--seed", seed, "-o", folder)
    first, same, other = (Scene.load(Path(folder, "scene_0000")) for folder in "abc")
    assert np.array_equal(first.mixture, same.mixture) and not np.array_equal(first.mixture, other.mixture)
    found = Localizer(MicArray.load(array), RATE, 2)(first.mixture)
    assert azimuth_error(found.azimuth_deg, sorted(first.azimuth_deg)) < 8
    assert "exists already" in cli("simulate", speech, "--array", array, "-o", "a", status=1).err


def test_scenes_need_no_array(speech, cli, tmp_path):
    cli("simulate", speech, "--microphones", 3, "--duration", 2.5, "--t60", 0.25, "-o", "scenes")
    folder = tmp_path / "scenes/scene_0000"
    assert json.loads((folder / "scene.json").read_text())["array"] is None and not (folder / "array.json").exists()
    assert Scene.load(folder).mixture.shape == (3, 2.5 * RATE)
    cli("evaluate", "scenes", "--preset", "fast", "--json", "scores.json")
    mean = json.loads((tmp_path / "scores.json").read_text())["mean"]
    assert mean["sdr"] > 3 and mean["azimuth_error_deg"] is None


def test_a_noise_comes_from_its_place_and_heads_sway(speech, cli, tmp_path):
    write_audio(tmp_path / "fan.wav", np.random.default_rng(0).standard_normal(RATE // 2) / 9)
    common = (speech, *RING_OPTION, "--sources", 1, "--duration", 2, "--t60", 0.2)
    cli("simulate", *common, "--noise", "fan.wav", "--noise-snr", -20, "-o", "noisy")
    noisy = Scene.load(tmp_path / "noisy/scene_0000")
    loudest = to_angles(nn.MUSIC(RING, RATE)(nn.STFT(RATE)(torch.from_numpy(noisy.mixture)), 1))[0]
    stated = json.loads((tmp_path / "noisy/scene_0000/scene.json").read_text())["noise_azimuth_deg"]
    assert len(noisy.references) == 1 and azimuth_error(loudest, stated) < 5
    ratios = []
    for sway in (0, 0.02):
        cli("simulate", *common, "--sway", sway, "--snr", 60, "-o", f"sway{sway}")
        swaying = Scene.load(tmp_path / f"sway{sway}/scene_0000")
        ratios.append(sdr(swaying.mixture, swaying))
    assert ratios[1] < ratios[0] - 0.5  # no fixed filter explains a head that moves
    assert "keep still" in cli("simulate", *common, "--sway", 0.02, "--rirs", "fan.wav", "-o", "no", status=1).err


def test_measured_responses_get_their_directions_fitted(speech, cli, tmp_path):
    for azimuth in (40, 40.5, 170):
        write_audio(
            tmp_path / f"rirs/{azimuth}.wav", room_response(RING, azimuth, 0, RATE, 0.3, np.random.default_rng(0))
        )
    cli("simulate", speech, *RING_OPTION, "--rirs", "rirs", "--duration", 1, "-o", "out")
    assert azimuth_error(sorted(Scene.load(tmp_path / "out/scene_0000").azimuth_deg), [40.25, 170]) < 1.5
    said = cli("simulate", speech, *RING_OPTION, "--rirs", "rirs", "--sources", 3, "-o", "more", status=1).err
    assert "fewer than 3 directions" in said
