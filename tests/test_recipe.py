"""The judge's recipe, on a few scenes of synthesised voices."""

import os

import numpy as np
import pytest
import torch

from scripts.training.__main__ import main
from scripts.training.examples import NOBODY, labels
from scripts.training.fitting import untrained
from scripts.training.rooms import Room
from scripts.training.scenes import SEATED, WALKERS, Draw
from scripts.training.sounds import Library
from tests.helpers import RATE, write_audio
from torchsep import InputError
from torchsep.evaluation.synthetic import voice
from torchsep.networks.judge import WEIGHTS, Judge


@pytest.fixture
def folders(tmp_path):
    random = np.random.default_rng(0)
    for number, pitch_hz in enumerate((110, 150, 210)):
        for take in range(2):
            write_audio(tmp_path / f"speech/{number}-{take}.wav", voice(RATE, RATE, pitch_hz, random) / 9)
        write_audio(tmp_path / f"noise/{number}/hiss.wav", random.standard_normal(8000) / 9, 8000)
    return tmp_path


@pytest.fixture
def run(folders):
    paths = [f"--{name}={folders / name}" for name in ("speech", "noise", "work", "output")]
    return lambda *options: main(["--scenes", "10", "--validation-scenes", "1", *paths, *options])


def test_the_recipe_runs_from_folders_to_weights_and_resumes(run, folders, capsys, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    run("--epochs", "2")
    assert "a talker lost" in capsys.readouterr().out
    trained = Judge(folders / "output").frame_input.weight
    assert trained.isfinite().all() and (trained - untrained(0).frame_input.weight).abs().max() > 1e-3
    (folders / "work/validation/0.pt").unlink()
    (folders / "work/training 2.pt").unlink()
    stamps = {path: path.stat().st_mtime_ns for path in folders.glob("work/*/*.pt")}
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)  # so that worker processes make what is missing
    monkeypatch.setattr(os, "environ", dict(os.environ))
    run("--epochs", "2")
    assert {path: path.stat().st_mtime_ns for path in stamps} == stamps and (folders / "work/validation/0.pt").exists()
    torch.testing.assert_close(Judge(folders / "output").frame_input.weight, trained, atol=1e-3, rtol=0)
    with pytest.raises(SystemExit, match="1"):
        run("--epochs", "3")
    assert "other settings" in capsys.readouterr().err


def test_training_goes_on_from_given_weights(run, folders, capsys, monkeypatch):
    with pytest.raises(SystemExit, match="1"):
        run("--start", str(folders / "speech/0-0.wav"))
    assert "holds no weights of the judge" in capsys.readouterr().err
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    run("--epochs", "1", "--start", str(WEIGHTS))
    assert 0 < (Judge(folders / "output").frame_input.weight - Judge().frame_input.weight).abs().max() < 0.02


@pytest.mark.parametrize("name", ["speech", "noise"])
def test_no_voice_or_noise_serves_both_training_and_validation(name, folders):
    training, held_out = ({path for own in Library([folders / name], x).groups for path in own} for x in (False, True))
    assert {path.relative_to(folders / name).parts[0][0] for path in held_out} == {"1"}
    assert training == set((folders / name).rglob("*.wav")) - held_out


def test_a_folder_with_nothing_to_hold_out_is_refused(folders):
    with pytest.raises(InputError, match="at least 2 voices or noises"):
        Library([folders / "noise/0"], False)


def test_a_quick_room_has_its_direct_sound_and_its_reverberation_time():
    room = Room(np.array([6.0, 5, 3]), 0.5, np.array([[2.0, 2, 1.2], [2.343, 2, 1.2]]), None, True)
    response = room.paths(np.array([3.5, 2, 1.2]), np.random.default_rng(0)).response(np.zeros(3))
    assert np.subtract(*np.abs(response).argmax(1)) == RATE // 1000
    early, late = (np.square(response[:, start : start + 1600]).sum() for start in (1600, 3200))
    assert 10 * np.log10(early / late) == pytest.approx(12, abs=1.5)


def test_a_walker_changes_direction_but_not_delay():
    room = Room(np.array([6.0, 5, 3]), 0.2, np.array([[3.0, 2.5, 1.2], [3.343, 2.5, 1.2]]), None, True)
    random = np.random.default_rng(0)
    responses = room.walking(room.walk(np.array([4.5, 2.5, 1.2]), 9, random), random)
    arrivals = np.array(
        [(np.abs(own) > 0.5 * np.abs(own[:, :300]).max(1, keepdims=True)).argmax(1) for own in responses]
    )
    assert np.subtract(*arrivals[[0, -1]].T) == pytest.approx([16, -16], abs=1)
    assert np.ptp(arrivals.mean(1)) <= 1.5


def test_someone_who_leans_is_heard_from_the_new_place():
    room = Room(np.array([6.0, 5, 3]), 0.2, np.array([[3.0, 2.5, 1.2], [3.4, 2.5, 1.2]]), None, True)
    seat = np.array([3.2, 3.2, 1.2])
    paths = room.paths(seat, np.random.default_rng(0))
    arrivals = [np.abs(room.leaning(paths, seat, np.array([x, 0, 0]))).argmax(1) for x in (-0.12, 0, 0.12)]
    assert np.subtract(*np.transpose(arrivals)) == pytest.approx([-3, 0, 3], abs=1)


@pytest.mark.parametrize(("clip", "shortest_s", "longest_s"), [(WALKERS, 5, 15.5), (SEATED, 15, 20.5)])
def test_a_moving_talker_is_one_row_of_the_truth(clip, shortest_s, longest_s, folders):
    libraries = (Library([folders / name], False) for name in ("speech", "noise"))
    scene = Draw(*libraries, np.random.default_rng(1), clip).scene()
    assert clip in scene.troubles and shortest_s <= scene.mixture.shape[1] / scene.sample_rate <= longest_s
    assert clip != WALKERS or (len(scene.speech) == 2 and len(scene.mixture) <= 4)
    assert len(scene.parts) == len(scene.speech) + 1
    for dry, part in zip(scene.speech, scene.parts, strict=False):
        said, heard = (np.square(x).reshape(16, -1).sum(1) for x in (dry, part))
        assert (heard / heard.max() > 1e-3)[said / said.max() > 0.1].all()


def test_each_talker_has_one_best_candidate():
    truth = torch.eye(3).repeat_interleave(10, 1).unsqueeze(1)  # two talkers, and then noise
    part = truth[0] * (torch.arange(30) < 3)
    owners, is_best = labels(torch.stack([part, truth[2], truth[1], truth[0] - part]), truth)
    assert owners.tolist() == [0, NOBODY, 1, 0] and is_best.tolist() == [False, False, True, True]
