import json
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import RING_OPTION, scene, write_audio


@pytest.fixture(autouse=True)
def without_p808(monkeypatch):
    """speechmos also works out a score that we never read, from features for which librosa compiles for 20 s."""
    monkeypatch.setattr("speechmos.dnsmos.DNSMOS.audio_melspec", lambda *_, **__: np.zeros((900, 120)))


def test_a_recording_needs_no_references(cli, tmp_path):
    write_audio(tmp_path / "field/office/talk.wav", scene(2.3).mixture)  # which DNSMOS repeats to just one window
    (tmp_path / "field/office/truth.json").write_text('{"talkers": 2}')
    table = cli("evaluate", "field", *RING_OPTION, "--preset", "fast", "--json", "own.json").out
    cli("separate", "field", *RING_OPTION, "--preset", "fast", "-o", "out")
    cli("evaluate", "field", "--outputs", "out", "--json", "files.json")
    (own,), (files,) = (json.loads(Path(file).read_text())["scenes"] for file in ("own.json", "files.json"))
    assert own.pop("times_real_time") > 0 and files.pop("times_real_time") is None and own == files
    assert (own["scene"], own["found"], own["count_right"]) == ("office/talk", 2, 1)
    assert 0.5 < own["dnsmos_mic"] < 5 and own["dnsmos"] != own["dnsmos_mic"] and "sdr" not in table


@pytest.mark.parametrize(("truth", "cause"), [("{", "not JSON"), ('{"talkers": "two"}', "whole number")])
def test_a_bad_truth_is_named(truth, cause, recording, cli):
    Path("truth.json").write_text(truth)
    assert cause in cli("evaluate", recording, status=1).err


def test_a_folder_with_nothing_to_score_is_named(cli):
    assert "no audio in or below" in cli("evaluate", ".", status=1).err
    assert "does not exist" in cli("evaluate", "absent.wav", status=1).err


def test_real_speech_is_thought_better_of_after_separation(data, cli):
    cli("evaluate", data / "recordings/field/xmos_office", "--preset", "fast", "--json", "scores.json")
    mean = json.loads(Path("scores.json").read_text())["mean"]
    assert mean["count_right"] == 1 and mean["dnsmos"] > mean["dnsmos_mic"] + 0.3
