import hashlib
import json
import os
import shutil
from unittest.mock import Mock

import pytest

from tests.helpers import mixture, read_result, write_audio
from torchsep.corpus.commands import Command
from torchsep.corpus.sharing import Shard
from torchsep.io.outputs import fingerprint

QUICK = ("dereverb", "in", "--preset", "fast", "-o", "out")


@pytest.fixture
def clips(tmp_path):
    return [write_audio(tmp_path / f"in/{k}.wav", mixture()[:2, 900 * k :][:, :3000]) for k in range(4)]


def test_a_replaced_input_is_noticed_and_a_copied_one_is_not(cli, clips):
    cli(*QUICK)
    shutil.copy(clips[1], clips[0])
    clips[2].write_bytes(clips[2].read_bytes())
    said = cli(*QUICK, status=1).err
    assert "0.wav has changed since" in said and "3 done before, 1 failed" in said


def test_an_edit_of_one_sample_is_noticed_though_size_and_time_stay(cli, tmp_path):
    path = write_audio(tmp_path / "in/a.wav", mixture())
    cli(*QUICK)
    content, before = bytearray(path.read_bytes()), path.stat()
    assert read_result("out/a")[0]["input_sha256"] == [hashlib.sha256(content).hexdigest()]
    content[len(content) // 14] ^= 1
    path.write_bytes(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "a.wav has changed since" in cli(*QUICK, status=1).err


def test_a_rerun_reads_no_file_that_was_not_touched(cli, clips, monkeypatch):
    cli(*QUICK)
    clips[3].touch()
    read, hashed = [], fingerprint._hashed
    monkeypatch.setattr(fingerprint, "_hashed", lambda path, *rest: read.append(path) or hashed(path, *rest))
    assert "4 done before" in cli(*QUICK).err and read == [str(clips[3])]


def test_an_input_that_is_rewritten_during_the_run_gets_no_result(cli, clips, monkeypatch, tmp_path):
    run_batch = Command.run_batch
    with monkeypatch.context() as patch:
        patch.setattr(Command, "run_batch", lambda *given: shutil.copy(clips[1], clips[0]) and run_batch(*given))
        said = cli(*QUICK, status=1).err
    assert "0.wav changed while it was processed" in said and not (tmp_path / "out/0").exists()
    assert "1 done, 3 done before" in cli(*QUICK).err


def listed(folder):
    names = [json.loads(line)["name"] for line in (folder / "results.jsonl").read_text().splitlines()]
    assert names == [line.split()[0] for line in (folder / "wav.scp").read_text().splitlines()]
    return "".join(names)


def test_a_recording_that_fails_with_other_settings_leaves_the_lists(cli, clips, tmp_path):
    write_audio(clips[1], mixture()[:1, :3000])
    cli(*QUICK)
    assert "1 failed" in cli(*QUICK, "--channels", "1", "--overwrite", status=1).err
    assert listed(tmp_path / "out") == "023" and (tmp_path / "out/1/dry.wav").exists()


@pytest.mark.parametrize("options", [(), ("--overwrite",), ("--shard", "1/2")])
def test_the_result_of_a_changed_input_leaves_the_lists_until_it_is_right_again(options, cli, clips, tmp_path):
    cli(*QUICK)
    content = clips[1].read_bytes()
    clips[1].write_bytes(content[:20])
    cli(*QUICK, *options, status=1)
    assert listed(tmp_path / "out") == "023"
    cli("dereverb", clips[0], *QUICK[2:])
    assert listed(tmp_path / "out") == "023"
    clips[1].write_bytes(content)
    cli(*QUICK, *options)
    assert listed(tmp_path / "out") == "0123" and not (tmp_path / "out/.outdated").exists()


def test_a_broken_run_with_other_settings_leaves_no_old_result_in_the_lists(cli, clips, tmp_path, monkeypatch):
    cli(*QUICK)
    monkeypatch.setattr(Command, "run_batch", Mock(side_effect=KeyboardInterrupt))
    cli(*QUICK, "--channels", "1", "--overwrite", status=130)
    assert listed(tmp_path / "out") == ""
    assert "4 done before" in cli(*QUICK).err and listed(tmp_path / "out") == "0123"


def test_a_list_that_is_rewritten_during_the_run_is_an_error(cli, clips, tmp_path, monkeypatch):
    (scp := tmp_path / "wav.scp").write_text("a in/0.wav")
    run_batch = Command.run_batch
    monkeypatch.setattr(Command, "run_batch", lambda *given: scp.write_text("a in/1.wav") and run_batch(*given))
    assert "wav.scp changed during the run" in cli("dereverb", scp, *QUICK[2:], status=1).err


def test_a_folder_with_no_result_is_bound_to_no_settings(cli, clips):
    assert "0 done" in cli(*QUICK, "--channels", "5,6", status=1).err
    assert "4 done" in cli(*QUICK).err
    assert "other settings" in cli(*QUICK, "--channels", "0", status=1).err


def test_a_finished_overwrite_is_done_again(cli, clips):
    assert all("4 done, 0 done before" in cli(*QUICK, "--overwrite").err for _ in range(2))


def test_a_rerun_in_shards_writes_the_index_once_and_a_lone_shard_adds_to_it(cli, clips, tmp_path):
    index, broken = tmp_path / "out/results.jsonl", clips[1].read_bytes()
    clips[1].write_bytes(b"")
    for _ in range(2):
        before = index.exists() and index.stat().st_ino
        cli(*QUICK, "--shard", "0/2")
        assert (index.exists() and index.stat().st_ino) == before
        cli(*QUICK, "--shard", "1/2", status=1)
        assert index.stat().st_ino != before and len(index.read_text().splitlines()) == 3
    clips[1].write_bytes(broken)
    cli(*QUICK, "--shard", "1/2")
    assert len(index.read_text().splitlines()) == 4


def test_a_stale_index_never_lands_last(tmp_path):
    (tmp_path / "results.jsonl").touch()
    first, second = Shard(tmp_path, 0, 2), Shard(tmp_path, 1, 2)
    results, landed = ["a"], []

    def slowly():
        seen = list(results)
        if len(results) == 1:  # meanwhile the other shard runs from start to end
            second.begin()
            results.append("b")
            second.end(True, lambda: landed.append(list(results)))
        landed.append(seen)

    first.begin()
    first.end(True, slowly)
    assert landed[-1] == ["a", "b"]
