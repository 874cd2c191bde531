"""Array files, lists and turns read the same in every encoding that the manual promises."""

import gzip
import json
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import mixture, read_result, write_audio
from torchsep import InputError, MicArray
from torchsep.io.lists.manifests import from_manifest
from torchsep.io.lists.turns import read_turns

FORMS = [(mark, encoding) for mark in ("", "\ufeff") for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le")]
WORDS = st.text(st.characters(categories=["L"]), min_size=1, max_size=12)
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r"])


@pytest.mark.parametrize(("mark", "encoding"), FORMS)
@given(word=WORDS, end=LINE_ENDS)
def test_words_of_any_script_come_through(mark, encoding, word, end, tmp_path):
    def write(name, *lines):
        data = (mark + end.join(lines) + end).encode(encoding)
        (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
        return tmp_path / name

    source = {"type": "file", "channels": [0], "source": f"/{word}.wav"}
    record = json.dumps({"id": "a", "sources": [source]}, ensure_ascii=False)
    lists = write("wav.scp", f"a /{word}.wav"), write("a.jsonl.gz", record), write("a.json", "[", record, "]")
    for path in (*lists, write("a.yaml", f"- {record}")):
        assert [recording.sources for recording in from_manifest(path, False)] == [[f"/{word}.wav"]]
    turns = write("a.rttm", f";; {word}", f"SPEAKER a 1 0 1 <NA> <NA> {word} <NA> <NA>")
    assert [turn.speaker for _, turn in read_turns(turns)] == [word]
    array = write("array.csv", "name,x,y", f"{word}_,0,0", "other,0.5,0")
    assert MicArray.load(array).positions[:, 0].tolist() == [-0.25, 0.25]


def test_a_latin_1_path_in_a_list_opens(cli, tmp_path):
    write_audio(tmp_path / "a.wav", mixture()[:2, :4000]).rename(tmp_path / os.fsdecode(b"caf\xe9.wav"))
    (tmp_path / "wav.scp").write_bytes(b"a caf\xe9.wav\n")
    cli("dereverb", "wav.scp", "--preset", "fast", "-o", "out")
    assert read_result("out/a")[1].shape == (2, 4000)


def test_utf_16_that_was_cut_short_is_named(tmp_path):
    (path := tmp_path / "cut.scp").write_bytes("# a comment".encode("utf-16")[:-1])
    for read in (MicArray.load, lambda path: list(read_turns(path)), lambda path: list(from_manifest(path, False))):
        with pytest.raises(InputError, match=r"cut\.scp.*utf-16.*truncated"):
            read(path)
