import gzip
import json
import sys

import lhotse
import numpy as np
import pytest
import torch

from tests.helpers import RATE, TURNS, conversation, read_result, scene, write_audio
from torchsep import InputError, InputWarning, process_files
from torchsep.corpus import commands
from torchsep.evaluation.words import word_errors
from torchsep.io.audio.recording import read_audio
from torchsep.io.outputs.transcripts import Segment
from torchsep.transcription.cuts import cuts_of

FILES = ("transcript.json", "transcript.srt", "transcript.txt")
TINY = "openai/whisper-tiny"


def tenths(clips):
    """Says how long each clip is."""
    assert all(clip.dtype == np.float32 and clip.ndim == 1 and len(clip) < 30 * RATE for clip in clips)
    return [f"{round(10 * len(clip) / RATE)} tenths" for clip in clips]


@pytest.fixture
def run(tmp_path):
    write_audio(tmp_path / "in/talk.wav", conversation().mixture)
    lines = (f"SPEAKER talk 1 {start} {end - start:.1f} <NA> <NA> P{who} <NA> <NA>\n" for who, start, end in TURNS)
    (tmp_path / "talk.rttm").write_text("".join(lines))

    def run(**options):
        done = []
        given = {"command": "transcribe", "model": tenths, "preset": "fast", "turns": tmp_path / "talk.rttm"}
        process_files(tmp_path / "in", tmp_path / "out", on_result=done.append, **given | options)
        return done[0]

    return run


@pytest.mark.parametrize("options", [{}, {"clips": True, "audio_format": "pcm24"}, {"sample_rate": 8000}])
def test_every_format_and_list_holds_the_words(options, run, tmp_path):
    folder = run(**options).folder
    words = [f"{round(10 * (end - start)) + 4} tenths" for _, start, end in TURNS]
    segments = json.loads((folder / FILES[0]).read_text())
    assert segments == [
        {"session_id": "talk", "speaker": f"P{who}", "start_time": start, "end_time": end, "words": text}
        for (who, start, end), text in zip(TURNS, words, strict=True)
    ]
    assert (folder / FILES[1]).read_text().startswith(f"1\n00:00:00,100 --> 00:00:01,900\nP0: {words[0]}\n\n2\n")
    assert (folder / FILES[2]).read_text().splitlines()[-1] == f"[0:06] P0: {words[-1]}"
    supervisions = lhotse.load_manifest(tmp_path / "out/supervisions.jsonl.gz")
    assert sorted(one.text for one in supervisions) == sorted(words)
    assert all(isinstance(one.custom["snr_db"], float) for one in supervisions)
    assert (tmp_path / "out/text").read_text() == "".join(f"{one.id} {one.text}\n" for one in supervisions)


def test_a_finished_separation_is_reused_and_a_finished_transcript_kept(run, tmp_path, monkeypatch):
    folder = run(command="separate", model=None, turns=None).folder
    assert not (tmp_path / "out/text").exists()
    stamp = (folder / "source_0.wav").stat().st_mtime_ns
    monkeypatch.setattr(commands.Command, "run_batch", None)
    assert run(turns=None).status == "done" and (folder / "source_0.wav").stat().st_mtime_ns == stamp
    assert run(turns=None).status == run(command="separate", model=None, turns=None).status == "kept"
    assert "tenths" in (tmp_path / "out/text").read_text()
    (folder / FILES[1]).unlink()  # as after a break between two files
    assert run(turns=None).status == "done" and (folder / FILES[1]).exists()


def test_another_model_needs_overwrite_and_a_corrected_transcript_is_never_lost(run):
    def other(clips):
        return ["other"] * len(clips)

    folder = run().folder
    assert "was transcribed with the model tenths" in run(model=other).error
    assert run(model=other, overwrite=True).status == "done" and "other" in (folder / FILES[2]).read_text()
    (folder / FILES[2]).write_text("corrected")
    assert "transcript.txt exists already" in run(overwrite=True).error
    assert run(command="separate", model=None, overwrite=True).status == "done"
    assert [(folder / name).exists() for name in FILES] == [False, False, True]
    assert "transcript.txt exists already" in run().error and (folder / FILES[2]).read_text() == "corrected"


def test_a_failed_recogniser_leaves_the_separation_for_the_next_run(run):
    assert "a string for each clip" in run(model=lambda clips: "one").error
    done = run()
    assert done.status == "done" and done.result["transcript"]["model"].startswith("tenths")


def test_words_stay_text_and_a_given_text_is_kept(run, tmp_path):
    entry = {"id": "u", "recording_id": "talk", "start": 0.1, "duration": 1.8, "speaker": "<i>A\nB", "text": "given"}
    (tmp_path / "turns.jsonl").write_text(json.dumps(entry))
    words = "a\n\n2\n00:00:01,000 --> 00:00:02,000\r{\\an8}<font>\x1b[2J\u2028ü"
    folder = run(turns=tmp_path / "turns.jsonl", model=lambda clips: [words]).folder
    subtitles = (folder / FILES[1]).read_text(encoding="utf-8")
    assert len(subtitles.splitlines()) == 4 and subtitles.count(">") == 1 and not set(subtitles) & set("<{\x1b")
    assert len((folder / FILES[2]).read_text(encoding="utf-8").splitlines()) == 1
    assert len((tmp_path / "out/text").read_text(encoding="utf-8").splitlines()) == 1
    supervision = json.loads(gzip.decompress((tmp_path / "out/supervisions.jsonl.gz").read_bytes()))
    assert supervision["text"].endswith("ü") and supervision["custom"]["given_text"] == "given"


def stored(tmp_path, tracks, activity):
    sources = [
        {"file": write_audio(tmp_path / f"{k}.wav", track).name, "active_s": own}
        for k, (track, own) in enumerate(zip(tracks, activity, strict=True))
    ]
    return list(cuts_of(tmp_path, {"sample_rate": RATE, "num_samples": len(tracks[0]), "sources": sources}))


def test_a_long_turn_is_cut_in_its_pauses_and_loses_nothing(tmp_path):
    track = torch.randn(70 * RATE).numpy()
    for pause_s in (20, 45):
        track[pause_s * RATE :][: RATE // 2] = 0
    cuts = stored(tmp_path, [track], [[[0, 70]]])
    assert [cut.end_s for cut in cuts] == [cut.start_s for cut in cuts[1:]] + [70] and cuts[0].start_s == 0
    assert 20 < cuts[0].end_s < 20.5 and 45 < cuts[1].end_s < 45.5 and len(cuts) == 3
    assert sum(np.count_nonzero(cut.audio) for cut in cuts) == np.count_nonzero(track)


def test_a_leak_is_not_recognised_twice_but_two_at_once_both_are(tmp_path):
    first, second = scene(4.0).references
    leak = 0.2 * np.convolve(first, [0.6, 0, 0, -0.3, 0.2], "same")
    assert [cut.source for cut in stored(tmp_path, [leak, first], [[[0, 4]]] * 2)] == [1]
    assert [cut.source for cut in stored(tmp_path, [first, first], [[[0, 4]]] * 2)] == [0]
    both = stored(tmp_path, [first, 0.1 * second], [[[0, 4]]] * 2)
    assert [np.count_nonzero(cut.audio) for cut in both] == [np.count_nonzero(x) for x in (first, second)]
    # A remark leaks into the pause of another's turn.
    silence = np.zeros(4 * RATE, np.float32)
    tracks = np.concatenate([second, leak, second]), np.concatenate([silence, first, silence])
    turn, remark = stored(tmp_path, tracks, [[[0, 12]], [[4, 8]]])
    assert not turn.audio[5 * RATE : 7 * RATE].any() and turn.audio[: 3 * RATE].any() and remark.audio.any()


def test_what_is_missing_is_said_before_any_work(cli, recording, tmp_path, monkeypatch):
    (tmp_path / "empty").mkdir()
    (tmp_path / "other").mkdir()
    (tmp_path / "other/config.json").write_text('{"model_type": "gpt2"}')
    for model, cause in (("empty", "cannot load the Whisper model"), ("other", "of the kind 'gpt2'")):
        assert cause in cli("transcribe", recording, "--model", model, "-o", "out", status=1).err
    with pytest.raises(InputError, match="options of transcribe"):
        process_files(recording, "out", language="en")
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert "torchsep[transcribe]" in cli("transcribe", recording, "--model", "empty", "-o", "out", status=1).err
    assert not (tmp_path / "out").exists()


def test_a_model_that_brings_its_own_code_is_not_run(cli, recording, tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/config.json").write_text('{"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}')
    (tmp_path / "model/own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    cli("transcribe", recording, "--model", "model", "-o", "out", status=1)
    assert not (tmp_path / "ran").exists()


def test_whisper_transcribes_a_separation(cli, recording):
    assert (
        "knows no language 'xx'"
        in cli("transcribe", recording, "--model", TINY, "--language", "xx", "-o", "out", status=1).err
    )
    assert "transcript.json" in cli("transcribe", recording, "--model", TINY, "--preset", "fast", "-o", "out").out
    assert read_result("out/talk")[0]["transcript"]["model"] == TINY


@pytest.mark.filterwarnings("ignore", category=InputWarning)
def test_whisper_hears_who_said_what(data, cli, tmp_path):
    rows = [line.split("\t") for line in (data / "speech/index.tsv").read_text().splitlines()]
    rows = [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]
    rows = list({row["speaker"]: row for row in rows if row["transcript"] and 4 < float(row["seconds"]) < 7}.values())
    said, tracks = [], np.zeros((2, 14 * RATE), np.float32)
    for k, row in enumerate(rows[:4]):  # two on each file, who overlap with those on the other
        speech = read_audio(data / "speech" / row["file"])[0][0]
        tracks[k % 2, 7 * RATE * (k // 2) :][: len(speech)] = speech
        said.append(Segment("", "ab"[k % 2], 7 * (k // 2), 7 * (k // 2) + len(speech) / RATE, row["transcript"]))
    files = [write_audio(tmp_path / f"call/{name}.wav", x) for name, x in zip(("ann", "bob"), tracks, strict=True)]
    (done,) = process_files(files, "out", command="transcribe", model=TINY, preset="fast")
    heard = [Segment(**entry) for entry in json.loads((done.folder / FILES[0]).read_text())]
    assert {one.speaker for one in heard} == {"ann", "bob"} and max(word_errors(said, heard).values()) < 0.4
