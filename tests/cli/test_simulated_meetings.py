import json
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import RATE, write_audio
from torchsep.cli.simulate import Event, Motion
from torchsep.evaluation.meeting_scenes import speakers
from torchsep.evaluation.meetings import EVENTS, MOTIONS
from torchsep.evaluation.metrics import meeting_scores
from torchsep.evaluation.scenes import Scene
from torchsep.io.lists.turns import read_turns

SCENE = Path("out/scene_0000")
SMALL = ("--sources", 2, "--duration", 10, "--t60", 0.2, "-o", "out")
ARRAY = ("--array", "circular:3:0.05")


@pytest.fixture(autouse=True)
def speech(tmp_path):
    random = np.random.default_rng(0)
    for name in ("ann", "bob", "cy", "di"):
        for take in range(3):
            write_audio(tmp_path / f"speech/{name}-{take}.wav", random.uniform(-0.2, 0.2, 2 * RATE))


def described():
    return json.loads((SCENE / "scene.json").read_text())


def test_the_command_offers_what_the_library_draws():
    assert (tuple(Event), tuple(Motion)) == (EVENTS, MOTIONS)


def test_a_meeting_is_a_scene_that_evaluate_scores(cli):
    assert not cli("simulate", "speech", "--meeting", *ARRAY, *SMALL).err
    scene = Scene.load(SCENE)
    assert scene.mixture.shape == (3, 10 * RATE) and len(scene.azimuth_deg) == 2 and described()["t60_s"] == 0.2
    listed = [turn for _, turn in read_turns(SCENE / "true.rttm")]
    for source in described()["sources"]:
        own = [(turn.start_s, turn.end_s) for turn in listed if turn.speaker == source["speaker"]]
        np.testing.assert_allclose(own, source["turns_s"], atol=0.002)
        assert len(source["turn_azimuth_deg"]) == len(own)

    write_audio(Path("ideal/scene_0000/tracks.wav"), scene.references)
    Path("ideal/scene_0000/activity.rttm").write_bytes((SCENE / "true.rttm").read_bytes())
    cli("evaluate", "out", "--outputs", "ideal", "--json", "scores.json")
    mean = json.loads(Path("scores.json").read_text())["mean"]
    assert mean["der"] < 0.001 and mean["turn_sdr"] > 50 and mean["count_right"] == 1


def test_a_reference_leads_every_microphone_of_a_wide_array(cli):
    cli("simulate", "speech", "--motion", "still", "--array", "linear:2:1.9", *SMALL)
    scene = Scene.load(SCENE)
    cross = np.fft.irfft(np.fft.rfft(scene.mixture) * np.fft.rfft(scene.references).conj()[:, None])
    lags = np.abs(cross).argmax(-1)
    assert lags.min() >= 0.0019 * RATE and lags.max() < 512


def test_a_meeting_is_right_only_with_each_person_on_one_track(cli):
    cli("simulate", "speech", "--meeting", *SMALL)
    scene = Scene.load(SCENE)
    first, second = scene.references
    assert meeting_scores(scene, np.stack([second, first])) == pytest.approx({"right": 1, "astray": 0, "sdr": 60})
    assert not meeting_scores(scene, np.stack([first, second, 0 * first]))["right"]
    assert meeting_scores(scene, scene.references[:0]) == pytest.approx({"right": 0, "astray": 1, "sdr": -10})
    (start, end), faint = scene.turns_s[0][0], first.copy()
    faint[: round(end * RATE)] *= 0.01
    share = (end - start) / sum(b - a for turns in scene.turns_s for a, b in turns)
    scores = meeting_scores(scene, np.stack([faint, second]))
    assert scores["astray"] == pytest.approx(share, abs=0.01) and not scores["right"]


def test_by_default_four_people_talk_until_their_speech_runs_out(cli):
    said = cli("simulate", "speech", "--motion", "still", "--microphones", 2, "-o", "out")
    assert "the speech ran out" in said.err and "of 120 s" in said.err
    assert sorted(source["voice"] for source in described()["sources"]) == ["ann", "bob", "cy", "di"]
    assert described()["array"] is None and "azimuth" not in json.dumps(described())


def test_those_who_change_place_have_directions_only_for_their_turns(cli):
    cli("simulate", "speech", "--event", "swap", "--equalise", "--noise", "speech/di-0.wav", *ARRAY, *SMALL)
    assert sorted(described()["involved"]) == [0, 1] and 3 <= described()["event_s"] <= 7
    assert Scene.load(SCENE).azimuth_deg == [] and all(source["turn_azimuth_deg"] for source in described()["sources"])


def test_only_its_own_rttm_is_replaced_or_removed(cli):
    cli("simulate", "speech", "--meeting", *SMALL)
    first = (SCENE / "mixture.flac").read_bytes()
    assert "exists already" in cli("simulate", "speech", "--meeting", *SMALL, status=1).err
    (SCENE / "rough.rttm").write_text("mine")
    cli("simulate", "speech", "--meeting", *SMALL, "--overwrite")
    assert (SCENE / "mixture.flac").read_bytes() == first
    cli("simulate", "speech", *SMALL, "--overwrite")
    assert [path.name for path in SCENE.glob("*.rttm")] == ["rough.rttm"]
    (SCENE / "true.rttm").write_text("mine")
    assert "not written by torchsep" in cli("simulate", "speech", "--meeting", *SMALL, "--overwrite", status=1).err
    assert (SCENE / "true.rttm").read_text() == "mine"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--sources", 5), "speech of 5 people, but there are 4"),
        (("--sway", 0.02), "give --motion"),
        (("--rirs", "speech"), "takes no --rirs"),
        (("--noise-snr", 10), "--snr sets"),
        (("--duration", 0.5), "cannot take turns"),
        (("--event", "swap", "--sources", 1), "needs 2 people"),
        (("silence.wav", "--sources", 5), "silence.wav is silent"),
    ],
)
def test_a_meeting_that_cannot_be_is_explained(options, words, cli):
    write_audio(Path("silence.wav"), np.zeros(RATE))
    assert words in cli("simulate", "speech", "--meeting", *options, "-o", "out", status=1).err
    assert not SCENE.exists()


def test_without_scipy_there_is_a_hint(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy", None)
    assert "torchsep[rooms]" in cli("simulate", "speech", "--meeting", "-o", "out", status=1).err


def test_people_are_told_by_folder_or_by_name(tmp_path):
    def grouped(**given):
        for folder in given:
            (tmp_path / folder).mkdir(exist_ok=True)
        found = [(tmp_path / folder, [tmp_path / folder / name for name in own]) for folder, own in given.items()]
        return {person.name: len(files) for person, files in speakers(found).items()}

    files = ["ann/a/1.wav", "ann/2.wav", "19-1.wav", "19-2.wav", "bob.wav", "bob.wav"]
    assert grouped(all=files) == {"ann": 2, "19": 2, "bob": 1}
    assert grouped(libri=["dev/19-1-0000.flac", "dev/26/4/26-4-0001.flac", "19-2-0000.flac"]) == {"19": 2, "26": 1}
    assert grouped(ann=["1.wav", "2.wav"], bob=["1.wav"]) == {"ann": 2, "bob": 1}
