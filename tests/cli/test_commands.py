import json
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import (
    COMMAND,
    FAST,
    RATE,
    RING,
    RING_OPTION,
    azimuth_error,
    error_db,
    mixture,
    read_result,
    run_command,
    scene,
    write_audio,
)
from torchsep import Separator, StreamingSeparator


@pytest.mark.parametrize("arguments", [["--help"], ["separate", "--help"], ["--version"]])
def test_help_does_not_import_torch(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0 and "torchsep" in done.stdout
    assert not re.search(r"\| +torch$", done.stderr, re.MULTILINE)


def test_separate_writes_what_python_returns(cli, recording):
    expected = Separator(RING, RATE, 2, "fast")(mixture())
    cli("separate", recording, *FAST, "-o", "masked")
    cli("separate", recording, *FAST, "--linear", "-o", "linear")
    result, tracks = read_result("masked/talk")
    assert error_db(tracks, expected.sources) < -45
    assert error_db(read_result("linear/talk")[1], expected.linear_sources) < -45
    assert result["format_version"] == 1 and [s["file"] for s in result["sources"]] == ["source_0.wav", "source_1.wav"]
    assert azimuth_error([source["azimuth_deg"] for source in result["sources"]], expected.azimuth_deg) < 0.1


def test_an_output_is_never_replaced_unasked(cli, recording):
    cli("separate", recording, *FAST, "-o", "out")
    Path("out/talk/notes.txt").write_text("mine")
    before = Path("out/talk/source_0.wav").stat()
    assert "done before" in cli("separate", recording, *FAST, "-o", "out").out
    assert "num_sources 2, now 1" in cli("separate", recording, *FAST, "--sources", 1, "-o", "out", status=1).err
    assert Path("out/talk/source_0.wav").stat().st_mtime_ns == before.st_mtime_ns
    cli("separate", recording, *FAST, "--sources", 1, "-o", "out", "--overwrite")
    assert {path.name for path in Path("out").rglob("*")} == {
        "talk",
        "source_0.wav",
        "result.json",
        "activity.rttm",
        "notes.txt",
    }


def test_a_result_of_a_later_version_is_left_alone(cli, recording):
    Path("out/talk").mkdir(parents=True)
    Path("out/talk/result.json").write_text(json.dumps({"format_version": 99}))
    assert "format version 99" in cli("separate", recording, *FAST, "-o", "out", status=1).err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--channels", "0,1"], "2 channels, but the array has 6"),
        (["--channels", "a"], "cannot read --channels"),
        (["--azimuth", "north"], "cannot read --azimuth"),
        (["--azimuth", "nan"], "-360 to 360"),
        (["--elevation", "5"], "one angle for each"),
        (["--azimuth", "5", "--track"], "give one of them"),
        (["--shard", "3/2"], "--shard"),
        (["--device", "cuda:99"], "CUDA devices"),
        (["--array", "linear:6:3"], "--allow-wide"),
        (["-o", "talk.wav"], "must be a folder"),
    ],
)
def test_bad_options_are_named_before_any_work(options, message, cli, recording):
    assert message in cli("separate", recording, *FAST, "-o", "out", *options, status=1).err
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("module", "extra", "arguments"),
    [
        ("matplotlib", "plots", ["demo", "--report"]),
        ("pesq", "metrics", ["evaluate", "."]),
        ("ray", "ray", ["dereverb", "talk.wav", "-o", "out", "--ray", "local"]),
        ("pyroomacoustics", "rooms", ["simulate", "talk.wav", *RING_OPTION, "--sources", 1, "-o", "out"]),
    ],
)
def test_a_missing_extra_gives_a_one_line_hint(module, extra, arguments, cli, recording, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    assert cli(*arguments, status=1).err == f"error: this needs {module}: pip install 'torchsep[{extra}]'\n"


def test_demo_measures_its_gain_and_can_be_run_again(cli):
    first = cli("demo", "--preset", "fast").out
    rows = [[float(number) for number in re.findall(r"(-?[\d.]+) d", line)] for line in first.splitlines()[-2:]]
    for true, found, before, after, gain in rows:
        assert abs(true - found) < 3 and gain > 12 and gain == pytest.approx(after - before, abs=0.11)
    assert cli("demo", "--preset", "fast").out.splitlines()[-2:] == first.splitlines()[-2:]


def test_the_demo_counts_for_itself_and_so_does_the_readmes_command(cli):
    cli("demo")
    cli("separate", "demo/mixture.wav", "-o", "out")
    for result, tracks in map(read_result, ("demo/mixture", "out/mixture")):
        assert result["settings"]["num_sources"] is None and len(tracks) == 2 and not result["warnings"]


def test_a_demo_that_was_given_its_count_is_kept(cli):
    cli("demo", "--preset", "fast")
    cli("separate", "demo/mixture.wav", "--array", "circular:8:0.05", *FAST[2:], "-o", "demo", "--overwrite")
    assert "done before" in cli("demo", "--preset", "fast").out


def test_arrays_lists_shows_and_plots(cli):
    assert "ReSpeaker USB" in cli("arrays").out
    assert cli("arrays", "respeaker-usb", "--plot", "array.png").out.splitlines()[1].split()[:2] == ["1", "-0.032000"]
    assert Path("array.png").read_bytes().startswith(b"\x89PNG")


def test_a_terminal_gets_a_progress_bar(recording, tmp_path):
    terminal, end = pty.openpty()
    command = [*COMMAND, "dereverb", recording, "-o", tmp_path / "out"]
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=end, env=os.environ | {"TERM": "xterm", "COLUMNS": "120"})
    shown = os.read(terminal, 2**16).decode()
    assert "h of audio at" in shown and "left" in shown


def test_stream_sits_in_a_pipe():
    samples = (mixture() * 20000).round()
    raw = torch.cat([torch.zeros(1, 2 * RATE), samples]).T.short().numpy().tobytes()
    done = run_command(
        "stream", *RING_OPTION, "--sources", 2, "--input-channels", 7, "--channels", "1-6", input=raw + b"x"
    )
    separator = StreamingSeparator(RING, RATE, 2)
    expected = torch.cat([separator(samples).sources, separator.flush().sources], -1)
    assert error_db(np.frombuffer(done.stdout, "<i2").reshape(-1, 2).T.astype(np.float32), expected) < -50
    assert done.returncode == 0 and b"a talker at azimuth" in done.stderr and b"1 bytes into a sample" in done.stderr


def test_stream_names_a_wrong_format():
    samples = (scene().mixture.T * 2**15).astype("<i2").tobytes()
    done = run_command("stream", *RING_OPTION, "--format", "f32le", input=samples)
    assert done.returncode == 1 and b"pass --format s16le" in done.stderr and b"Warning" not in done.stderr


def test_simulate_takes_the_shortest_t60_that_its_help_allows(cli, tmp_path):
    write_audio(tmp_path / "dry.wav", scene().references[0])
    cli("simulate", "dry.wav", *RING_OPTION, "--sources", 1, "--duration", 1, "--t60", 0.1, "--scenes", 3, "-o", "out")
    assert len(list(tmp_path.glob("out/*/scene.json"))) == 3
