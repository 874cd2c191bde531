import gzip
import json
import os
import subprocess
import sys
from itertools import islice

import lhotse
import numpy as np
import pytest
import torch

from tests.helpers import FAST, RATE, RING_OPTION, error_db, mixture, read_result, scene, sdr, write_audio
from torchsep.corpus.commands import Command
from torchsep.corpus.inputs import Inputs
from torchsep.corpus.job import Job, Settings
from torchsep.corpus.plan import plan
from torchsep.io.lists import manifests


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def names(folder):
    return sorted(entry["name"] for entry in lines(folder / "results.jsonl"))


def test_a_folder_keeps_its_structure_and_nothing_collides(cli, tmp_path):
    short = mixture()[:, :4000]
    for name in ("a.wav", "a/b.wav", "x/same.wav", "x/same.flac", "x/SAME.WAV", "run.json.wav", "x/._hidden.wav"):
        write_audio(tmp_path / "in" / name, short, subtype="PCM_16")
    for index, channel in enumerate(short):
        write_audio(tmp_path / f"in/y/meeting.CH{index + 1}.wav", channel)
    for _ in range(2):
        said = cli("separate", "in", *FAST, "-o", "in/out").err
    assert "0 done, 7 done before, 0 failed" in said
    assert names(tmp_path / "in/out") == [
        "a.wav",
        "a/b",
        "run.json-2",
        "x/SAME",
        "x/same-2",
        "x/same-3",
        "y/meeting.CH",
    ]


def test_two_files_with_one_stem_get_two_folders(cli, tmp_path):
    paths = [write_audio(tmp_path / folder / "a.wav", mixture()[:, :3000]) for folder in "xy"]
    cli("dereverb", *paths, "-o", "out")
    assert [read_result(f"out/{name}")[0]["input"] for name in ("a", "a-2")] == [[str(path)] for path in paths]
    assert "holds the result of" in cli("dereverb", paths[1], "-o", "out", status=1).err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_wav_scp_with_hostile_ids_and_bad_entries(encoding, cli, tmp_path):
    short = mixture()[:, :4000]
    whole = write_audio(tmp_path / "data/with space.wav", short)
    parts = " ".join(str(write_audio(tmp_path / f"ch{k}.wav", row)) for k, row in enumerate(short))
    write_audio(tmp_path / "nan.wav", short * torch.nan)
    entries = [f"{name} {whole}" for name in ("../x", "/x", "a/b", "..", "twice", "twice", "n" * 400)]
    entries += [
        f"espnet {parts}",
        "beside with space.wav",
        "",
        "alone",
        "gone gone.wav",
        "nan nan.wav",
        "run touch ran |",
    ]
    (tmp_path / "data/wav.scp").write_text("\r\n".join(entries), encoding=encoding)
    before = set(tmp_path.iterdir())
    assert "9 done, 0 done before, 4 failed" in cli("separate", "data/wav.scp", *FAST, "-o", "out", status=1).err
    assert set(tmp_path.iterdir()) - before == {tmp_path / "out"}
    assert len(list(tmp_path.glob("out/*/result.json"))) == 9
    causes = {entry["name"]: entry["error"] for entry in lines(tmp_path / "out/failures.jsonl")}
    assert "line 11" in causes["line-11"] and "No such file" in causes["gone"]
    assert "NaN" in causes["nan"] and "--allow-commands" in causes["run"]
    assert error_db(read_result("out/espnet")[1], read_result("out/twice")[1]) < -50


def test_commands_run_when_allowed(cli, recording, tmp_path):
    (tmp_path / "wav.scp").write_text(f"good cat {recording} |\nbad echo broken >&2; exit 3 |\n")
    assert "status 3: broken" in cli("separate", "wav.scp", *FAST, "--allow-commands", "-o", "out", status=1).err
    assert sdr(read_result("out/good")[1]) > 9


def test_a_list_in_the_output_folder_is_not_replaced(cli, recording, tmp_path):
    (tmp_path / "wav.scp").write_text(f"a {recording}\n")
    assert "wav.scp exists already" in cli("dereverb", "wav.scp", "-o", ".", status=1).err
    assert (tmp_path / "wav.scp").read_text() == f"a {recording}\n"


def test_lhotse_manifests_in_and_out(cli, recording, tmp_path):
    single = lhotse.Recording.from_file(recording, "one file")
    paths = [write_audio(tmp_path / f"m{k}.wav", row) for k, row in enumerate(scene().mixture)]
    sources = [lhotse.AudioSource("file", [k], str(paths[k])) for k in (3, 0, 1, 5, 4, 2)]
    split = lhotse.Recording("split", sources, RATE, 2 * RATE, 2.0)
    lhotse.RecordingSet.from_recordings([single, split]).to_file(tmp_path / "in.jsonl.gz")
    cli("separate", "in.jsonl.gz", *FAST, "-o", "out")
    tracks, result = read_result("out/one file")[1], read_result("out/split")[0]
    assert result["channels"] == [3, 0, 1, 5, 4, 2] and "in the manifest's order" in result["warnings"][0]
    cli("separate", "in.jsonl.gz", *FAST, "--channels", "0-5", "-o", "sorted")
    assert error_db(read_result("sorted/split")[1], tracks) < -60

    written = lhotse.load_manifest(tmp_path / "out/recordings.jsonl.gz")
    lhotse.validate(written, read_data=True)
    from_scp = lhotse.load_kaldi_data_dir(tmp_path / "out", RATE)[0]
    for recordings, first in ((written, "one file"), (from_scp, "one%20file")):
        assert list(recordings.ids) == [f"{name}-source_{k}" for name in (first, "split") for k in (0, 1)]
        assert np.array_equal(recordings[f"{first}-source_1"].load_audio()[0], tracks[1])
    cli("dereverb", "in.jsonl.gz", "--preset", "fast", "-o", "dry")
    assert (
        error_db(lhotse.load_manifest(tmp_path / "dry/recordings.jsonl.gz")["split"].load_audio(), split.load_audio())
        < -3
    )


def test_ids_stay_in_the_lists_while_folders_suit_every_system(cli, tmp_path):
    write_audio(tmp_path / "a.wav", mixture()[:2, :2000])
    folders = {"U1": "U1", "u1": "u1-2", "S02/U01": "S02%2FU01", "a:b?": "a%3Ab%3F", "nul": "_nul", "x.": "x%2E"}
    (tmp_path / "wav.scp").write_text("".join(f"{name} a.wav\n" for name in folders))
    cli("dereverb", "wav.scp", "--preset", "fast", "-o", "out")
    listed = dict(line.split() for line in (tmp_path / "out/wav.scp").read_text().splitlines())
    assert listed == {name: str(tmp_path / "out" / folder / "dry.wav") for name, folder in folders.items()}
    (tmp_path / "out/_nul").rename(tmp_path / "out/nul")  # as the first release named it
    assert "0 done, 6 done before" in cli("dereverb", "wav.scp", "--preset", "fast", "-o", "out").err


def test_a_kaldi_archive_is_read_entry_by_entry(cli, tmp_path):
    archive, entries = b"", []
    for name, samples in (("a", 3000), ("b", 2001)):
        entries.append(f"{name} all.ark:{len(archive) + 2}")
        archive += (
            f"{name} ".encode()
            + write_audio(tmp_path / f"{name}.wav", mixture()[:2, :samples], subtype="PCM_16").read_bytes()
        )
    (tmp_path / "all.ark").write_bytes(archive)
    (tmp_path / "wav.scp").write_text("\n".join([*entries, "c all.ark:7"]))
    assert "all.ark:7 is no WAV file" in cli("dereverb", "wav.scp", "--preset", "fast", "-o", "out", status=1).err
    cli("dereverb", "a.wav", "b.wav", "--preset", "fast", "-o", "files")
    assert all(torch.equal(read_result(f"out/{name}")[1], read_result(f"files/{name}")[1]) for name in "ab")


@pytest.mark.parametrize(
    ("name", "line", "message"),
    [
        ("segments", "u a 0 1", "go to --turns"),
        ("list.txt", "a a.wav", "must be named *.scp"),
        ("a.jsonl", '{"id": "u", "recording_id": "a"}', "holds supervisions"),
        ("a.jsonl", '{"id": "u", "tracks": []}', "mixed cuts"),
    ],
)
def test_a_list_of_another_kind_gets_one_message_that_fits(name, line, message, cli, tmp_path):
    (tmp_path / name).write_text(f"{line}\n" * 50)
    said = cli("dereverb", name, "-o", "out", status=1).err
    assert message in said and said.count("\n") == 1


def test_one_of_several_arrays_is_picked_by_its_channel_numbers(cli, recording, tmp_path):
    other = write_audio(tmp_path / "other.wav", torch.randn(2, 2 * RATE))
    sources = [
        lhotse.AudioSource("file", [0, 1], str(other)),
        lhotse.AudioSource("file", list(range(10, 16)), str(recording)),
    ]
    good = lhotse.Recording("two", sources, RATE, 2 * RATE, 2.0)
    piped = lhotse.Recording("piped", [lhotse.AudioSource("command", [0], "touch ran")], RATE, 1, 1 / RATE)
    entries = [json.dumps(entry.to_dict()) for entry in (good, piped, good.perturb_speed(1.1))]
    (tmp_path / "in.jsonl").write_text("\n".join([*entries, "{broken", '{"id": "cut"}']))
    said = cli("separate", "in.jsonl", *FAST, "--channels", "10-15", "-o", "out", status=1).err
    assert all(cause in said for cause in ("--allow-commands", "transforms", "line 4", "'sources' is missing"))
    assert sdr(read_result("out/two")[1]) > 9 and not (tmp_path / "ran").exists()


def test_a_huge_list_is_read_only_as_far_as_needed(tmp_path, monkeypatch):
    with gzip.open(tmp_path / "wav.scp.gz", "wt", compresslevel=1) as file:
        file.writelines(f"{n} /nowhere/{n}.wav\n" for n in range(10**6))
    parsed, parse = [], manifests._parse_scp
    monkeypatch.setattr(manifests, "_parse_scp", lambda *line: parsed.append(1) or parse(*line))
    work = plan(Inputs((tmp_path / "wav.scp.gz",)), Job(Settings("dereverb", "fast"), tmp_path), 10**9)
    assert len(list(islice(work, 3))) == 3 and len(parsed) <= 256


def test_batches_hold_like_recordings_within_the_budget(tmp_path):
    shapes = {"a": (1000, 8000), "b": (1100, 8000), "c": (1050, 8000), "d": (4000, 8000), "e": (1000, 16000)}
    for name, (samples, rate) in shapes.items():
        write_audio(tmp_path / f"{name}.wav", torch.zeros(2, samples), rate)

    def batches(budget):
        work = plan(Inputs((tmp_path,)), Job(Settings("dereverb", "fast"), None), budget)
        return ["".join(recording.name for recording in batch.recordings) for batch in work]

    assert batches(10**9) == ["acb", "d", "e"]
    assert batches(25_000_000) == ["ac", "b", "d", "e"]


def test_a_batch_that_runs_out_of_memory_is_halved(cli, tmp_path, monkeypatch):
    for index in range(4):
        write_audio(tmp_path / f"in/{index}.wav", mixture()[:, : 4000 + index] * (torch.arange(6) != index)[:, None])
    sizes, run_batch = [], Command.run_batch

    def scarce(computation, waveforms, reference):
        sizes.append(len(waveforms))
        if len(waveforms) > 2:
            raise torch.OutOfMemoryError
        return run_batch(computation, waveforms, reference)

    monkeypatch.setattr(Command, "run_batch", scarce)
    cli("separate", "in", *FAST, "-o", "out")
    assert sizes == [4, 2, 2]
    for index in range(4):
        result, tracks = read_result(f"out/{index}")
        assert tracks.shape[-1] == 4000 + index and result["warnings"][0].startswith(f"channel {index} is dead")


@pytest.mark.parametrize("first", [0, 1])
def test_shards_cover_the_list_once_and_the_last_writes_the_index(first, cli, tmp_path):
    for index in range(5):
        write_audio(tmp_path / f"in/{index}.wav", mixture()[:, :2000])
    for shard in range(first, first + 3):
        assert not (tmp_path / "out/results.jsonl").exists()
        assert ", 0 done before" in cli("locate", "in", *RING_OPTION, "--shard", f"{shard}/3", "-o", "out").err
    assert names(tmp_path / "out") == list("01234")


def test_reading_and_writing_take_no_threads_from_computing():
    probe = (
        "side = side_threads(2).submit(torch.get_num_threads).result(); print(side, torch.get_num_threads() == before)"
    )
    code = f"import torch; from torchsep.corpus.side_threads import *; before = torch.get_num_threads(); {probe}"
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | {"OMP_NUM_THREADS": "2"}
    )
    assert done.stdout == "1 True\n", done.stderr
