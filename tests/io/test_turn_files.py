import math

import lhotse
import pytest

from tests.helpers import RATE
from torchsep import InputError
from torchsep.corpus.inputs import Inputs
from torchsep.io.lists.names import file_name
from torchsep.io.lists.turns import Turn, fitted, read_turns, with_ids

LINE = "SPEAKER {} 1 0.5 1.25 <NA> <NA> {} <NA> <NA>\n"


@pytest.mark.parametrize(("name", "encoding"), [("a.rttm", "utf-8-sig"), ("rttm", "utf-16"), ("turns.txt", "utf-8")])
def test_rttm_as_tools_and_people_write_it(name, encoding, tmp_path):
    lines = [
        ";; a comment",
        "SPKR-INFO one 1 <NA> <NA> <NA> unknown Zoë <NA> <NA>",
        "SPEAKER\tone\t1\t0.5\t1.25\t<NA>\t<NA>\tZoë\t<NA>\t<NA>",
        "",
        "# another",
        "NON-LEX one 1 2.0 0.1 <NA> cough Zoë <NA>",
        "SPEAKER two 0   1e0 2 <NA> <NA> ../x <NA> ;; nine fields",
        "SPEAKER two 1 4.5* 0.5* <NA> <NA> rough <NA> <NA>",
        "SPEAKER my talk 1 3 0 <NA> <NA> Speaker 1 <NA> <NA>",
    ]
    (tmp_path / name).write_text("\r\n".join(lines), encoding=encoding)
    assert list(read_turns(tmp_path / name)) == [
        ("one", Turn("Zoë", 0.5, 1.75)),
        ("two", Turn("../x", 1, 3)),
        ("two", Turn("rough", 4.5, 5)),
        ("my talk", Turn("Speaker 1", 3, 3)),
    ]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.rttm", LINE.format("a", "A") + "SPEAKER a 1 0,5 1 <NA> <NA> A <NA> <NA>", "line 2: '0,5' is no time"),
        ("a.rttm", "SPEAKER a 1 nan 1 <NA> <NA> A <NA> <NA>", "is no time"),
        ("a.rttm", "SPEAKER a 1 2 -1 <NA> <NA> A <NA> <NA>", "before its start"),
        ("a.rttm", "SPEAKER a 1 2 1", "expected SPEAKER"),
        ("a.rttm", "SPEAKER,a,1,2,1,<NA>,<NA>,A,<NA>,<NA>", "expected SPEAKER"),
        ("a.rttm", LINE.format("a", "Zo\udceb"), "line 1: .* not UTF-8"),
        ("segments", "u a 0 1", "need .*utt2spk"),
        ("text", "just some words of a transcript", "is not RTTM, Kaldi segments or"),
        ("a.jsonl", '{"id": "u", "recording_id": "a", "start": 0, "duration": 1}', "u has no speaker"),
        ("a.jsonl", '{"id": "a", "sources": []}', "are these supervisions or cuts"),
        ("a.jsonl", '{"id": "a", "tracks": []}', "mixed cuts"),
        ("a.json", '{"positions": []}', "no Lhotse manifest"),
        ("a.yaml", "- [", "cannot read"),
    ],
)
def test_a_bad_list_of_turns_is_refused_with_its_cause(name, text, message, tmp_path):
    (tmp_path / name).write_text(text, errors="surrogateescape")
    with pytest.raises(InputError, match=message):
        list(read_turns(tmp_path / name))


def test_kaldi_segments_take_speakers_and_text_from_beside_them(tmp_path):
    (tmp_path / "segments").write_text("u1 a 0.5 2\nu2 a 3 -1\n")
    (tmp_path / "utt2spk").write_text("u2 B\nu1\tA\n")
    (tmp_path / "text").write_text("u1 two  words\n")
    turns = [Turn("A", 0.5, 2, "u1", {"text": "two  words"}), Turn("B", 3, math.inf, "u2")]
    assert list(read_turns(tmp_path / "segments")) == [("a", turn) for turn in turns]
    (tmp_path / "utt2spk").write_text("u1 A\n")
    with pytest.raises(InputError, match="line 2: utt2spk gives no speaker for u2"):
        list(read_turns(tmp_path / "segments"))


@pytest.mark.parametrize("suffix", [".jsonl", ".jsonl.gz", ".json", ".json.gz", ".yaml"])
def test_lhotse_supervisions_and_every_way_of_cutting_them_give_the_same_turns(suffix, tmp_path):
    recording = lhotse.Recording("a", [lhotse.AudioSource("file", [0, 1, 2], "a.wav")], RATE, 9 * RATE, 9.0)
    supervisions = lhotse.SupervisionSet.from_segments(
        lhotse.SupervisionSegment(f"u{k}", "a", start, 3.3, [0, 1, 2], f"text {k}", "en", f"S{k}", custom={"k": k})
        for k, start in enumerate((0.1, 2.7))
    )
    cuts = lhotse.CutSet.from_manifests(lhotse.RecordingSet.from_recordings([recording]), supervisions)
    details = [{"text": f"text {k}", "language": "en", "custom": {"k": k}} for k in (0, 1)]
    expected = Turn("S0", 0.1, 3.4, "u0", details[0]), Turn("S1", 2.7, 6.0, "u1", details[1])
    supervisions.to_file(tmp_path / f"turns{suffix}")
    for cut in (cuts, cuts.trim_to_supervisions(), cuts.cut_into_windows(2.0)):
        cut.to_eager().to_file(tmp_path / f"cuts{suffix}")
        for given in ([], [tmp_path / f"turns{suffix}"]):
            (listed,) = Inputs((tmp_path / f"cuts{suffix}",)).with_turns(given)
            assert (listed.id, listed.channels, listed.turns) == ("a", (0, 1, 2), expected)


def test_files_find_their_turns_by_name_by_its_beginning_or_by_folder(tmp_path):
    speakers = {"x/ES1a.Array1": "ES1a", "x/ES1a.Array2": "ES1a", "m2/audio/ch": "m2", "a b": "a%20b", "talk": "talk"}
    for name in (*speakers, "talk_again", "ES1ab"):
        (tmp_path / f"in/{name}.wav").parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / f"in/{name}.wav").touch()
    (tmp_path / "turns").mkdir()
    for name in (*speakers.values(), "elsewhere"):
        (tmp_path / f"turns/{name}.rttm").write_text(LINE.format(name, name))
    with pytest.warns(match="no input: elsewhere$"):
        recordings = list(Inputs((tmp_path / "in",)).with_turns([tmp_path / "turns"]))
    assert {r.name: r.turns[0].speaker for r in recordings if r.turns} == speakers
    assert sorted(r.name for r in recordings if r.problem) == ["ES1ab", "talk_again"]


def test_turns_are_fitted_to_the_recording_and_each_change_is_told():
    spans = [(4, math.inf), (-0.1, 1), (2, 2), (3, 9), (6, 7), (1, 5.01)]
    turns, warnings = fitted([Turn("A", *span) for span in spans], 5.0)
    assert [(turn.start_s, turn.end_s) for turn in turns] == [(0, 1), (1, 5), (3, 5), (4, 5)]
    assert [text.split(": ")[1] for text in warnings] == ["A at 2.00 s", "A at 3.00 s", "A at 6.00 s"]


def test_ids_and_file_names():
    turns = [Turn("a b", 0.5, 2), Turn("A", 0, 1, "u"), Turn("A", 1, 2, "u")]
    assert [turn.id for turn in with_ids(turns, "talk")] == ["a%20b-talk-0000050-0000200", "u", "u-2"]
    assert [file_name(name) for name in ("../x", "a:b c", "NUL")] == ["%2E.%2Fx", "a%3Ab%20c", "_NUL"]


def test_each_cut_of_a_recording_keeps_the_turns_on_its_own_channels(tmp_path):
    recording = lhotse.Recording("a", [lhotse.AudioSource("file", [0, 1, 2, 3], "a.wav")], RATE, 9 * RATE, 9.0)
    cuts = lhotse.CutSet.from_cuts(
        lhotse.MultiCut(
            who, 0, 9.0, own, [lhotse.SupervisionSegment(who, "a", 1, 3, own, speaker=who)], recording=recording
        )
        for who, own in (("left", [0, 1]), ("right", [2, 3]))
    )
    cuts.to_file(tmp_path / "cuts.jsonl")
    listed = Inputs((tmp_path / "cuts.jsonl",)).with_turns([])
    assert {one.channels: [turn.speaker for turn in one.turns] for one in listed} == {
        (0, 1): ["left"],
        (2, 3): ["right"],
    }
