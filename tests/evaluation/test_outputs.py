import json
import shutil
from pathlib import Path

import pytest

from tests.helpers import FAST, scene, write_audio


@pytest.fixture
def scored(cli, tmp_path):
    (tmp_path / "scenes/talk").mkdir(parents=True)
    scene().save(tmp_path / "scenes/talk")

    def score(outputs):
        said = cli("evaluate", "scenes", "--outputs", outputs, "--json", "scores.json", "--overwrite").err
        return json.loads(Path("scores.json").read_text())["mean"], said

    return score


def test_separates_own_folders_are_found(cli, scored):
    cli("separate", "scenes/talk/mixture.flac", *FAST, "-o", "deeper/talk")
    deeper, said = scored("deeper")
    assert deeper["sdr"] > 9 and deeper["azimuth_error_deg"] < 5 and not said
    assert scored("deeper/talk")[0] == deeper  # by the input that result.json names
    shutil.copytree("deeper/talk/mixture", "twice/a")
    shutil.copytree("deeper/talk/mixture", "twice/b")
    assert "both" in cli("evaluate", "scenes", "--outputs", "twice", status=1).err


def test_another_systems_folder_may_lie_deeper_too(scored, tmp_path):
    write_audio(tmp_path / "out/talk/anything/both.wav", scene().references)
    assert scored("out")[0]["sdr"] > 50


def test_a_scene_without_audio_is_named(scored, tmp_path):
    (tmp_path / "out/talk").mkdir(parents=True)
    mean, said = scored("out")
    assert mean["sdr"] == -60 and "no audio in out/talk" in said
