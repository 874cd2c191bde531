"""What was released keeps working: the interface of 0.1.0, and an output folder that it wrote."""

import json
import shutil
from pathlib import Path

import pytest

from tests.helpers import read_result
from tests.released.interface import describe

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "0.1.0/interface.json").read_text())
OPTIONS = ("--array", "circular:3:0.05", "--sources", 1, "--preset", "fast")


@pytest.fixture(scope="module")
def current():
    return describe()


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_takes_the_same_calls(name, current):
    before, now = RELEASED[name], current[name]
    if name.endswith(" fields"):
        assert now == before
        return
    # What was required may become optional. Whatever is new must be optional.
    now = [entry.split("=")[0] if entry.split("=")[0] in before else entry for entry in now]
    assert set(before) <= set(now)
    assert all("=" in entry or entry.startswith("var_") for entry in set(now) - set(before))
    positional = [entry for entry in before if entry.startswith("positional")]
    assert now[: len(positional)] == positional


@pytest.fixture
def stored(tmp_path):
    """The stored folder, as if it had been written here."""
    shutil.copytree(HERE / "0.1.0", tmp_path, dirs_exist_ok=True)
    result = tmp_path / "out/talk/result.json"
    result.write_text(result.read_text().replace('"/data/', json.dumps(f"{tmp_path}/")[:-1]))
    return tmp_path


def test_a_released_output_folder_is_kept_and_extended(stored, cli):
    before = {path: path.read_bytes() for path in (stored / "out/talk").iterdir()}
    shutil.copy(stored / "corpus/talk.flac", stored / "corpus/new.flac")
    assert "1 done, 1 done before, 0 failed" in cli("separate", "corpus", *OPTIONS, "-o", "out").err
    assert {path: path.read_bytes() for path in (stored / "out/talk").iterdir()} == before
    new, old = map(json.loads, (stored / "out/results.jsonl").read_text().splitlines())
    assert old == {"name": "talk", **read_result(stored / "out/talk")[0]}
    assert old.keys() <= new.keys() and old["sources"][0].keys() <= new["sources"][0].keys()
    assert len((stored / "out/wav.scp").read_text().splitlines()) == 2


def test_a_released_output_folder_still_guards_its_settings(stored, cli):
    assert "other settings" in cli("separate", "corpus", *OPTIONS, "--linear", "-o", "out", status=1).err
