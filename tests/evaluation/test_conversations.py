import json
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import TURNS, conversation
from torchsep.evaluation.metrics import diarisation_error, turn_scores
from torchsep.evaluation.scenes import Scene
from torchsep.io.lists.turns import Turn
from torchsep.io.outputs.results import write_rttm


@pytest.fixture
def talk():
    turns_s = [[(start, end) for who, start, end in TURNS if who == talker] for talker in range(4)]
    return replace(conversation(), turns_s=turns_s, elevation_deg=[10] * 4)


def test_turns_count_by_length_and_a_missing_talker_scores_least(talk):
    assert turn_scores(talk, talk.references[::-1])["turn_sdr"] == pytest.approx(60)
    share = 1.8 / sum(end - start for _, start, end in TURNS)  # the last talker's
    scores = turn_scores(talk, talk.references[:3])
    assert scores["turn_sdr"] == pytest.approx(60 - 70 * share) and scores["turn_stoi"] == pytest.approx(1 - share)
    assert np.isnan(scores["remark_sdr"])


def test_diarisation_error_forgives_names_and_a_quarter_second(talk):
    turns = [Turn(f"other {3 - who}", start + 0.2, end - 0.2) for who, start, end in TURNS]
    assert diarisation_error(talk, turns) == 0 and diarisation_error(talk, []) == 1
    assert 0.1 < diarisation_error(talk, turns[1:]) < 0.3


def test_given_turns_and_their_clips_score_alike(talk, cli, tmp_path):
    (folder := tmp_path / "scenes/talk").mkdir(parents=True)
    talk.save(folder)
    write_rttm(folder / "given.rttm", "mixture", {str(who): own for who, own in enumerate(talk.turns_s)})
    cli("evaluate", "scenes", "--preset", "fast", "--turns", "given.rttm", "--json", "own.json")
    cli(
        "separate",
        folder / "mixture.flac",
        "--preset",
        "fast",
        "--turns",
        folder / "given.rttm",
        "--clips",
        "-o",
        "out",
    )
    cli("evaluate", "scenes", "--outputs", "out", "--json", "clips.json")
    own, clips = (json.loads(Path(file).read_text())["mean"] for file in ("own.json", "clips.json"))
    assert own["turn_sdr"] > 8 and clips["turn_sdr"] == pytest.approx(own["turn_sdr"], abs=0.01)
    assert own["found"] == clips["found"] == 4 and own["der"] == clips["der"] == 0


@pytest.mark.parametrize("turns_s", [[[2, 1]], [[0]], "soon", [[0, float("nan")]]])
def test_bad_turns_in_a_scene_are_named(turns_s, talk, cli, tmp_path):
    replace(talk, turns_s=[turns_s] * 4).save(tmp_path)
    assert "does not describe a scene" in cli("evaluate", tmp_path, status=1).err


def test_agrees_with_the_data_sets_own_scorer(data):
    folder = data / "scenes/conversation/five_on_four_microphones"
    scorer, talk = runpy.run_path(str(data / "score_conversations.py")), Scene.load(folder)
    tracks = (talk.references + 0.2 * talk.mixture[0])[1:]
    ours, theirs = turn_scores(talk, tracks), scorer["score_tracks"](folder, tracks.astype(float))
    assert list(ours.values()) == pytest.approx(list(theirs.values()), abs=0.005)
    truth, rough = (scorer["annotation"](folder / name) for name in ("true.rttm", "rough.rttm"))
    expected = scorer["DiarizationErrorRate"](collar=0.5)(
        truth, rough, uem=scorer["Timeline"]([scorer["Segment"](0, 60)])
    )
    turns = [Turn(who, span.start, span.end) for span, _, who in rough.itertracks(yield_label=True)]
    assert diarisation_error(talk, turns) == pytest.approx(expected, abs=0.001)
