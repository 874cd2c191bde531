import json
import multiprocessing
import time
from pathlib import Path

import pytest
import torch

import torchsep
from tests.helpers import FAST, RING, azimuth_error, read_result, scene, sdr, write_audio
from torchsep import InputError, InputWarning, process_files


def test_the_function_writes_what_the_command_writes(cli, recording):
    cli("separate", recording, *FAST, "-o", "command")
    (done,) = process_files(recording, "function", array=RING, num_sources=2, preset="fast")
    (expected, tracks), (result, same) = read_result("command/talk"), read_result(done.folder)
    assert (done.name, done.status, done.input, done.error) == ("talk", "done", [str(recording)], None)
    assert result == expected and torch.equal(tracks, same) and sdr(same) > 8
    assert done.result["sources"] == result["sources"]
    (again,) = process_files([str(recording)], "command", array="circular:6:0.05", num_sources=2, preset="fast")
    assert again.status == "kept"


def test_locating_needs_no_folder(recording):
    (done,) = process_files(recording, command="locate", array=RING, preset="fast")
    assert done.folder is None and azimuth_error([source["azimuth_deg"] for source in done.result["sources"]]) < 5


def test_a_bad_recording_is_warned_of_and_the_rest_go_on(tmp_path):
    write_audio(tmp_path / "in/good.wav", scene().mixture[:2])
    (tmp_path / "in/bad.wav").write_text("no audio")
    with pytest.warns(InputWarning, match="bad"):
        results = process_files(tmp_path / "in", tmp_path / "out", command="dereverb", preset="fast")
    assert {done.name: done.status for done in results} == {"bad": "failed", "good": "done"}
    taken = []
    assert not process_files(
        tmp_path / "in", tmp_path / "out", command="dereverb", preset="fast", on_result=taken.append
    )
    assert sorted(done.status for done in taken) == ["failed", "kept"]


def test_workers_leave_the_callers_own_processes_alive(recording, tmp_path):
    (other := multiprocessing.get_context("spawn").Process(target=time.sleep, args=(100,), daemon=True)).start()
    (done,) = process_files(recording, tmp_path / "out", command="dereverb", preset="fast", workers=2)
    other.join(0.2)
    assert done.status == "done" and other.is_alive()
    other.kill()


def test_a_long_recording_goes_block_by_block(tmp_path):
    path, seen = write_audio(tmp_path / "long.wav", torch.from_numpy(scene().mixture[:2]).repeat(1, 23)), []
    process_files(path, tmp_path / "out", command="dereverb", preset="fast", on_progress=lambda *s: seen.append(s))
    assert len(seen) > 1 and seen[0][0] < seen[-1][0] <= seen[-1][1] == 46


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"command": "sing"}, "unknown command"),
        ({"preset": "best"}, "unknown preset"),
        ({"audio_format": "mp3"}, "unknown audio format"),
        ({"channels": [0, 0]}, "different whole numbers"),
        ({"channels": [0, 1], "array": RING}, "names 2 channels"),
        ({"azimuth_deg": 45, "array": RING}, "list of degrees"),
        ({"azimuth_deg": [400], "array": RING}, "-360 to 360"),
        ({"workers": 0}, "from 1 up"),
        ({"shard": (3, 2)}, "shard"),
        ({"merge": False}, "option of dereverb"),
        ({"command": "dereverb", "num_sources": 2}, "takes no num_sources"),
        ({"command": "locate"}, "array"),
    ],
)
def test_bad_settings_are_refused_before_any_work(options, cause, recording, tmp_path):
    with pytest.raises(InputError, match=cause):
        torchsep.process_files(recording, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_locate_prints_json_alone(cli, recording):
    (line,) = cli("locate", recording, *FAST, "--json").out.splitlines()
    result = json.loads(line)
    assert (result["name"], result["format_version"]) == ("talk", 1) and not list(Path().glob("*/result.json"))
    assert azimuth_error([source["azimuth_deg"] for source in result["sources"]]) < 5


def test_tracking_gives_points_to_the_end(tmp_path):
    path = write_audio(tmp_path / "talk.wav", scene(4.0).mixture)
    (done,) = process_files(path, command="locate", array=RING, num_sources=2, preset="fast", track=True)
    times_s = torch.tensor([point["time_s"] for point in done.result["sources"][0]["track"]])
    assert times_s[-1] > 3.5 and times_s.diff().max() < 0.7
