"""The voice network's recipe, for a few steps on synthesised voices."""

import math

import numpy as np
import pytest
import torch
from scipy.signal import lfilter, welch

from scripts.training.voice import fitting
from scripts.training.voice.__main__ import main
from scripts.training.voice.crops import Crops
from scripts.training.voice.recipe import Recipe
from scripts.training.voice.validation import Take, equal_error_rate, equalised, trials
from tests.helpers import RATE
from torchsep.networks.voice import BANDS, SIZE, Voice


def run(folders, *options, work="work"):
    paths = [f"--{name}={folders / name}" for name in ("speech", "noise")]
    main([*paths, f"--work={folders / work}", f"--output={folders / work}.pt", "--scenes=1", "--steps=3", *options])
    return list(Voice(folders / f"{work}.pt").buffers())


def test_an_interrupted_run_ends_with_the_weights_of_a_whole_one(folders, monkeypatch, capsys):
    whole, draw, drawn = run(folders, work="whole"), Crops.draw, []
    assert "equal error rate" in capsys.readouterr().out

    def interrupted_once(crops):
        drawn.append(crops)
        if len(drawn) == 3:
            raise KeyboardInterrupt
        return draw(crops)

    monkeypatch.setattr(fitting, "SAVE_EVERY", 2)
    monkeypatch.setattr(Crops, "draw", interrupted_once)
    with pytest.raises(SystemExit, match="130"):
        run(folders)
    torch.testing.assert_close(run(folders), whole, atol=0, rtol=0)
    assert len(drawn) == 5  # the third step again, and a batch for the whitening

    with pytest.raises(SystemExit, match="1"):
        run(folders, "--seed=1")
    assert "other settings" in capsys.readouterr().err


def test_held_out_voices_and_noises_are_never_read_for_training(folders):
    for path in ("speech/1-0.wav", "noise/1/hiss.wav"):
        (folders / path).write_text("no audio")
    assert len(Recipe((folders / "speech",), (folders / "noise",), folders / "work", 0, 1, 1).sounds()) == 2


def test_the_stored_weights_compute_what_the_trained_network_does(tmp_path):
    trained, inputs = fitting.untrained(), (torch.rand(8, 40, BANDS) ** 4, torch.ones(8, 1, 40))
    trained.embed(*inputs)  # moves the normalisations' statistics
    mean, matrix = torch.randn(SIZE), torch.randn(SIZE, SIZE) / SIZE
    torch.save(fitting.weights_of(trained.eval(), mean, matrix), tmp_path / "voice.pt")
    expected = (trained.embed(*inputs) - mean) @ matrix.T
    torch.testing.assert_close(Voice(tmp_path / "voice.pt").embed(*inputs), expected, atol=2e-3, rtol=0)


def test_the_equal_error_rate_of_two_gaussians():
    scores = torch.special.ndtri(torch.linspace(0.0005, 0.9995, 1000))
    assert equal_error_rate(scores + 2, scores) == pytest.approx(0.1587, abs=0.002)
    assert equal_error_rate(scores + 9, scores) == 0
    assert math.isnan(equal_error_rate(scores[:0], scores))


def test_no_trial_compares_a_take_with_itself():
    sound = np.random.default_rng(0).standard_normal(6 * RATE, np.float32)
    takes = [Take(who, sound) for who in (0, 0, 1)]
    assert [len(x) for x in trials(Voice(), takes, 3)] == [4, 8]
    assert [len(x) for x in trials(Voice(), takes, 10)] == [0, 0]


def test_equalised_voices_have_one_spectrum():
    white = np.random.default_rng(0).standard_normal(RATE)
    dull, bright = (welch(x, nperseg=64)[1] for x in equalised([lfilter([1, k], 1, white) for k in (0.6, -0.6)]))
    assert np.abs(10 * np.log10(dull / bright)).max() < 1
