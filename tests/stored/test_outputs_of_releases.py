"""`outputs/` holds what each release wrote for `COMMANDS`, with the reports emptied and the paths under /data."""

import json
import shutil
from pathlib import Path

import pytest

from torchsep.io.outputs.index import AUDIO_LISTS

HERE = Path(__file__).parent
COMMANDS = {
    "tracks": ("separate", "corpus", "--array", "circular:3:0.05", "--sources", 1, "--report"),
    "clips": ("separate", "corpus", "--turns", "turns.rttm", "--clips", "--audio-format", "flac"),
    "dry": ("dereverb", "corpus/talk.flac", "--channels", 0),
}
OUTPUTS = sorted(HERE.glob("outputs/*/*"))
PLACE = ("--preset", "fast", "-o", "out")


def restore(output, tmp_path):
    shutil.copytree(HERE / "corpus", tmp_path / "corpus")
    (tmp_path / "turns.rttm").write_text("SPEAKER talk 1 0.1 0.3 <NA> <NA> A <NA> <NA>\n")
    result = shutil.copytree(output, tmp_path / "out") / "talk/result.json"
    result.write_text(result.read_text().replace('"/data/', json.dumps(f"{tmp_path}/")[:-1]))
    return result.parent


@pytest.mark.parametrize("output", OUTPUTS, ids=lambda path: f"{path.parent.name} {path.name}")
def test_an_earlier_output_is_resumed_and_then_replaced(output, cli, tmp_path):
    folder = restore(output, tmp_path)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert "done before" in cli(*COMMANDS[output.name], *PLACE).out
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    assert output.name == "dry" or str(folder) in (tmp_path / "out/wav.scp").read_text()
    assert "done before" not in cli(*COMMANDS[output.name], *PLACE, "--overwrite").out
    assert set(folder.iterdir()) - {folder / "report.microphone.flac"} == before.keys()
    assert "input_sha256" in (folder / "result.json").read_text()


@pytest.mark.parametrize("output", OUTPUTS, ids=lambda path: f"{path.parent.name} {path.name}")
def test_another_command_removes_all_of_an_earlier_output_and_nothing_else(output, cli, tmp_path):
    (restore(output, tmp_path) / "source_7.wav").write_text("mine")
    cli("dereverb", "corpus", "--audio-format", "flac", *PLACE, "--overwrite")
    left = {path.name for path in (tmp_path / "out").rglob("*") if path.is_file()}
    assert left == {"source_7.wav", "dry.flac", "result.json", "run.json", *AUDIO_LISTS}


def test_a_changed_input_is_noticed_by_an_earlier_digest(cli, tmp_path):
    restore(HERE / "outputs/third/dry", tmp_path)
    with (tmp_path / "corpus/talk.flac").open("ab") as file:
        file.write(b"more")
    assert "has changed since" in cli(*COMMANDS["dry"], *PLACE, status=1).err


def test_an_earlier_output_folder_is_extended_and_guards_its_settings(cli, tmp_path):
    restore(HERE / "outputs/first/tracks", tmp_path)
    assert "other settings" in cli(*COMMANDS["tracks"], *PLACE, "--linear", status=1).err
    shutil.copy(tmp_path / "corpus/talk.flac", tmp_path / "corpus/new.flac")
    assert "1 done, 1 done before, 0 failed" in cli(*COMMANDS["tracks"], *PLACE).err
    new, old = map(json.loads, (tmp_path / "out/results.jsonl").read_text().splitlines())
    assert old.keys() <= new.keys() and old["sources"][0].keys() <= new["sources"][0].keys()
