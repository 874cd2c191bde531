"""Word errors, and inputs that fail or come early."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import RATE, TURNS, conversation, scene, write_audio
from torchsep.evaluation.words import word_errors
from torchsep.io.outputs.transcripts import Segment

SAID = [Segment("a", "x", 0, 2, "ONE TWO THREE"), Segment("a", "y", 20, 22, "IT'S FIVE")]


def scores(cli, *arguments, status=0):
    printed = cli("evaluate", *arguments, "--json", "scores.json", "--overwrite", status=status)
    return json.loads(Path("scores.json").read_text())["scenes"], printed.err


def saved(one, folder):
    folder.mkdir(parents=True)
    one.save(folder)


def test_speakers_are_paired_off_and_only_the_second_rate_minds_the_time():
    heard = [Segment("b", "1", 0, 2, "One, two: three!"), Segment("b", "0", 40, 42, "It\u2019s five.")]
    assert word_errors(SAID, heard) == {"cpwer": 0, "tcpwer": pytest.approx(4 / 5)}
    assert word_errors(SAID, [one._replace(speaker="0") for one in SAID])["cpwer"] == pytest.approx(4 / 5)
    assert word_errors(SAID, []) == {"cpwer": 1, "tcpwer": 1}


def test_a_scene_with_words_scores_a_transcript_and_the_lack_of_one(cli, tmp_path):
    turns_s = [[(start, end) for who, start, end in TURNS if who == talker] for talker in range(4)]
    words = [[f"I am {k}"] * len(own) for k, own in enumerate(turns_s)]
    talk = replace(conversation().without_array(), turns_s=turns_s, words=words)
    for name in "ab":
        saved(talk, tmp_path / "scenes" / name)
        write_audio(tmp_path / "out" / name / "tracks.wav", np.roll(talk.references, 32, -1))
    heard = [Segment("a", f"s{who}", start, end, f"i am {who}")._asdict() for who, start, end in TURNS[:-1]]
    (tmp_path / "out/a/transcript.json").write_text(json.dumps(heard))
    rows, said = scores(cli, "scenes", "--outputs", "out")
    assert [(row["cpwer"], row["tcpwer"]) for row in rows] == [(0.2, 0.2), (1, 1)] and not said


@pytest.mark.parametrize("name", ["true.json", "true.stm"])
def test_the_true_words_may_come_from_a_file(name, cli, tmp_path):
    saved(scene(), tmp_path / "a")
    write_audio(tmp_path / "out/a/tracks.wav", scene().references)
    (tmp_path / "out/a/transcript.json").write_text(json.dumps([SAID[0]._asdict()]))
    stm = "".join(f"a 1 {speaker} {start} {end} {words}\r\n" for _, speaker, start, end, words in SAID)
    (tmp_path / name).write_text(stm if name.endswith("stm") else json.dumps([x._asdict() for x in SAID]), "utf-16")
    assert scores(cli, "a", "--outputs", "out", "--transcripts", name)[0][0]["cpwer"] == 0.4
    (tmp_path / name).write_text("[1]")
    assert "neither SegLST nor STM" in cli("evaluate", "a", "--outputs", "out", "--transcripts", name, status=1).err


def test_a_failed_input_gets_the_lowest_scores_and_the_rest_go_on(cli, tmp_path):
    for name, factor in (("a", np.nan), ("b", 1)):
        saved(scene(), tmp_path / "scenes" / name)
        write_audio(tmp_path / "out" / name / "tracks.wav", factor * scene().references)
    (failed, good), said = scores(cli, "scenes", "--outputs", "out", status=1)
    assert "scene a" in said and "NaN" in failed["error"]
    assert (failed["sdr"], failed["pesq"], failed["count_right"]) == (-60, 1, 0) and good["sdr"] > 40


@pytest.mark.parametrize(("shift_ms", "words"), [(-5, "7.0 ms early"), (100, "98.0 ms late"), (10, None)])
def test_an_output_out_of_step_is_aligned_and_named(shift_ms, words, cli, tmp_path):
    saved(scene(4.0), tmp_path / "a")
    write_audio(tmp_path / "out/a/tracks.wav", np.roll(scene(4.0).references, shift_ms * RATE // 1000, -1))
    (row,), said = scores(cli, "a", "--outputs", "out")
    assert row["sdr"] > 12 and (words in said if words else not said)
