"""Given turns, clips and audio formats, through the command."""

import errno
import json
import os
import shutil
from pathlib import Path

import lhotse
import numpy as np
import pytest
import soundfile
import torch

from tests.helpers import (
    FAST,
    RATE,
    RING_OPTION,
    TURNS,
    azimuth_error,
    conversation,
    error_db,
    mixture,
    read_result,
    sdr,
    turn_sdr,
    write_audio,
)
from torchsep import MicArray
from torchsep.evaluation.metrics import pairwise_sdr
from torchsep.io.audio.writing import encode
from torchsep.pipeline import meeting

QUICK = ("--preset", "fast")
SPEAKERS = ["Zoë", "../up", "<b>", "zoë"]
TWO = [("A", 0.1, 1.2), ("B", 0.8, 1.9)]


def write_rttm(path, **recordings):
    rows = ((name, *turn) for name, turns in recordings.items() for turn in turns)
    path.write_text("".join(f"SPEAKER {n} 1 {a} {b - a:.3f} <NA> <NA> {who} <NA> <NA>\n" for n, who, a, b in rows))


def manifests(folder):
    """Lhotse's and Kaldi's lists, as Lhotse reads and validates them. Returns the cuts by their supervisions' ids."""
    both = [lhotse.load_manifest(folder / f"{name}.jsonl.gz") for name in ("recordings", "supervisions")]
    lhotse.validate_recordings_and_supervisions(*both, read_data=True)
    if (folder / "segments").exists():
        kaldi = lhotse.load_kaldi_data_dir(folder, RATE)[:2]
        lhotse.validate_recordings_and_supervisions(*kaldi)
        assert [(s.id, s.speaker, s.recording_id) for s in kaldi[1]] == [
            (s.id, s.speaker, s.recording_id) for s in both[1]
        ]
        assert (folder / "utt2spk").read_bytes().splitlines() == sorted((folder / "utt2spk").read_bytes().splitlines())
    cuts = lhotse.CutSet.from_manifests(*both).trim_to_supervisions(keep_overlapping=False)
    return {cut.supervisions[0].id: cut for cut in cuts}


def test_an_rttm_gives_each_speaker_a_track_and_a_direction(cli, tmp_path):
    talk = conversation()
    write_audio(tmp_path / "talk.wav", talk.mixture)
    given = [(SPEAKERS[who], start, end) for who, start, end in TURNS]
    write_rttm(tmp_path / "a.rttm", talk=[*given, ("never", 3, 3), ("late", 20, 21)])
    said = cli("separate", "talk.wav", "--turns", "a.rttm", *RING_OPTION, *QUICK, "--report", "-o", "out")
    assert "are empty" in said.err and "lie outside" in said.err and "source_1.wav  ../up  azimuth" in said.out
    result, tracks = read_result("out/talk")
    assert [source["speaker"] for source in result["sources"]] == SPEAKERS and min(turn_sdr(tracks, talk)) > 8
    assert azimuth_error([source["azimuth_deg"] for source in result["sources"]], talk.azimuth_deg) < 5
    assert "<b>" not in (tmp_path / "out/talk/report.html").read_text()
    listed = sorted(manifests(tmp_path / "out").values(), key=lambda cut: cut.start)
    assert [(cut.supervisions[0].speaker, cut.start, cut.end) for cut in listed] == given
    assert [cut.recording_id for cut in listed] == [f"talk-source_{who}" for who, _, _ in TURNS]


def test_a_kaldi_folder_gives_clips_under_its_own_ids(cli, tmp_path):
    talk, ids = conversation(), ["u/1", "U/1", "source_1", "../x", "result"]
    write_audio(tmp_path / "talk.wav", talk.mixture)
    lists = {
        "wav.scp": ["S02/U01 talk.wav"],
        "segments": [f"{name} S02/U01 {start} {end}" for name, (_, start, end) in zip(ids, TURNS, strict=True)],
        "utt2spk": [f"{name} {SPEAKERS[who]}" for name, (who, _, _) in zip(ids, TURNS, strict=True)],
        "text": [f"{name} =naïve words of {name}" for name in ids],
    }
    (tmp_path / "data").mkdir()
    for name, lines in lists.items():
        (tmp_path / "data" / name).write_text("\n".join(lines))
    cli("separate", "data", "--clips", "--audio-format", "flac", *QUICK, "-o", "out")
    cuts = manifests(tmp_path / "out")
    for name, (who, start, end) in zip(ids, TURNS, strict=True):
        reference = torch.from_numpy(talk.references[who, round(start * RATE) : round(end * RATE)])
        assert pairwise_sdr(reference[None], torch.from_numpy(cuts[name].load_audio())) > 8
    for name in ("utt2spk", "text"):
        assert (tmp_path / "out" / name).read_text().splitlines() == sorted(lists[name])
    result = json.loads((tmp_path / "out/S02%2FU01/result.json").read_text())
    files = {path.name.casefold() for path in (tmp_path / "out/S02%2FU01").iterdir()}
    assert files == {clip["file"].casefold() for clip in result["clips"]} | {"result.json", "activity.rttm"}
    assert len(files) == 7 and result["sources"][0]["azimuth_deg"] is None


def test_turns_beside_a_list_are_never_passed_over_in_silence(cli, recording, tmp_path):
    (tmp_path / "wav.scp").write_text("a talk.wav\n")
    (tmp_path / "segments").write_text("u a 0 1\n")
    assert "segments; pass it as --turns" in cli("separate", "wav.scp", *FAST, "-o", "out").err
    assert "without the turns of" in cli("dereverb", ".", *QUICK, "-o", "dry").err
    assert (tmp_path / "dry/a/dry.wav").exists()


def test_our_own_turns_give_supervisions_and_clips(cli, tmp_path):
    write_audio(tmp_path / "in/talk.wav", mixture())
    cli("separate", "in", *FAST, "-o", "tracks")
    cli("separate", "in", *FAST, "--clips", "-o", "clips")
    on_tracks, clips = manifests(tmp_path / "tracks"), manifests(tmp_path / "clips")
    assert {cut.supervisions[0].speaker for cut in clips.values()} == {"talk-source_0", "talk-source_1"}
    assert on_tracks.keys() == clips.keys()
    assert all(np.array_equal(cut.load_audio(), on_tracks[name].load_audio()) for name, cut in clips.items())


def test_a_corpus_reports_what_lacks_a_partner_and_resumes_in_shards(cli, tmp_path):
    for name in ("a", "text", "lonely"):
        write_audio(tmp_path / f"in/{name}.wav", mixture())
    write_rttm(tmp_path / "all.rttm", a=TWO, text=TWO, absent=TWO)
    command = ("separate", "in", "--turns", "all.rttm", "--clips", *QUICK, "-o", "out")
    assert "no input: absent" in cli(*command, "--shard", "0/2").err
    assert "names the recording lonely" in cli(*command, "--shard", "1/2", status=1).err
    assert len(manifests(tmp_path / "out")) == 4

    write_rttm(tmp_path / "all.rttm", a=TWO[:1], text=TWO, lonely=TWO)
    said = cli(*command, status=1).err
    assert "1 done, 1 done before, 1 failed" in said and "made from other turns" in said
    (tmp_path / "out/a/notes.wav").touch()
    cli(*command, "--overwrite")
    assert len(list(tmp_path.glob("out/a/*.wav"))) == 2 and len(manifests(tmp_path / "out")) == 5
    cli("dereverb", "in/a.wav", *QUICK, "--overwrite", "-o", "out")
    assert not (tmp_path / "out/segments").exists()


def test_a_users_lists_of_turns_are_never_replaced(cli, recording, tmp_path):
    write_rttm(tmp_path / "a.rttm", talk=TWO)
    (tmp_path / "out").mkdir()
    (mine := tmp_path / "out/supervisions.jsonl.gz").write_text("mine")
    assert "not written by torchsep" in cli("separate", recording, "--clips", "--overwrite", "-o", "out", status=1).err
    assert "is left as it is" in cli("separate", recording, shutil.copy(recording, "b.wav"), *FAST, "-o", "out").err
    assert mine.read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "turns", "options", "message"),
    [
        ("other", TWO, (), "the turns name other, and the inputs are called like talk"),
        ("talk", [], (), "there are no turns"),
        ("talk", [("A", 1000, 2000)], (), "none of its turns can be used"),
        ("talk", [(k, 0, 1) for k in range(101)], (), "101 speakers"),
        ("talk", TWO, ("--sources", 2), "leave out --sources"),
        ("talk", TWO, ("--preset", "paper", *RING_OPTION), '"fast" or "quality"'),
    ],
)
def test_turns_that_cannot_be_followed_are_refused(name, turns, options, message, cli, recording, tmp_path):
    write_rttm(tmp_path / "a.rttm", **{name: turns})
    assert message in cli("separate", recording, "--turns", "a.rttm", *options, "-o", "out", status=1).err
    assert not (tmp_path / "out/talk").exists()


def test_a_block_models_only_those_who_speak_in_it(cli, tmp_path, monkeypatch):
    talk, rate, rows = conversation(MicArray.circular(3, 0.05)), RATE, []
    waveform = 1e-4 * torch.randn(3, 100 * rate)
    for start_s in (26, 91):  # the first crosses from one block to the next
        waveform[:, start_s * rate : (start_s + 8) * rate] += torch.from_numpy(talk.mixture)
    write_audio(tmp_path / "talk.wav", waveform)
    write_rttm(tmp_path / "a.rttm", talk=[(f"{who}-{at}", a + at, b + at) for at in (26, 91) for who, a, b in TURNS])
    guided = meeting.guided_talkers
    monkeypatch.setattr(meeting, "guided_talkers", lambda *given: rows.append(given[1].shape[-2]) or guided(*given))
    cli("separate", "talk.wav", "--turns", "a.rttm", *QUICK, "-o", "out")
    tracks = read_result("out/talk")[1]
    assert max(rows) == 4 and len(tracks) == 8 and not tracks[:4, 36 * rate :].any()
    assert min(turn_sdr(tracks[:4, 26 * rate :], talk) + turn_sdr(tracks[4:, 91 * rate :], talk)) > 4


def test_32_channels_of_two_devices(cli, tmp_path):
    ring = MicArray.circular(16, 0.05).positions
    talk = conversation(MicArray(torch.cat([ring, ring + torch.tensor([0.4, 0.1, 0])])))
    devices = talk.mixture[:16], np.pad(talk.mixture[16:], ((0, 0), (800, 0)))[:, :-800]
    paths = [write_audio(tmp_path / f"{k}.wav", device) for k, device in enumerate(devices)]
    (tmp_path / "wav.scp").write_text(f"talk {paths[0]} {paths[1]}\n")
    write_rttm(tmp_path / "a.rttm", talk=TURNS)
    cli("separate", "wav.scp", "--turns", "a.rttm", *QUICK, "-o", "out")
    result, tracks = read_result("out/talk")
    assert len(result["channels"]) == 32 and min(turn_sdr(tracks, talk)) > 8


@pytest.mark.parametrize(("audio_format", "level"), [("pcm16", 1), ("flac", 1e3), ("pcm16", 1e-4)])
def test_sixteen_bits_never_clip_or_drown_a_track_in_silence(audio_format, level, cli, tmp_path):
    write_audio(tmp_path / "talk.wav", 0.5 * level * mixture() / mixture().abs().max())
    cli("separate", "talk.wav", *FAST, "-o", "float")
    said = cli("separate", "talk.wav", *FAST, "--audio-format", audio_format, "-o", "out").err
    result, tracks = read_result("out/talk")
    assert ("multiplied by" in said) == ("gain" in result) == (level != 1) and sdr(tracks) > 9
    assert error_db(tracks / result.get("gain", 1), read_result("float/talk")[1]) < -55
    info = soundfile.info(f"out/talk/{result['sources'][0]['file']}")
    assert (info.format, info.subtype) == ("FLAC" if audio_format == "flac" else "WAV", "PCM_16")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("audio_format", ["pcm16", "flac"])
def test_a_full_disk_is_recognised_in_any_format(audio_format, recording):
    with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
        encode(recording, range(RATE), Path("/dev/full"), audio_format, 1.0)


def test_dereverb_writes_flac_of_up_to_eight_channels(cli, recording, tmp_path):
    cli("dereverb", recording, *QUICK, "--audio-format", "flac", "-o", "out")
    assert soundfile.info("out/talk/dry.flac").channels == 6
    write_audio(tmp_path / "nine.wav", torch.randn(9, 4000))
    assert "use pcm16" in cli("dereverb", "nine.wav", "--audio-format", "flac", "-o", "out", status=1).err
