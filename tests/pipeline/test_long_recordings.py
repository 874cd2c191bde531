"""Recordings of many windows: listen, decide, extract."""

import csv
import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import (
    RATE,
    RING,
    RING_OPTION,
    azimuth_error,
    error_db,
    lone_talker,
    mixture,
    read_result,
    scene,
    sdr,
    write_audio,
)
from torchsep import InputWarning, Separator
from torchsep.evaluation.metrics import meeting_scores, pairwise_sdr
from torchsep.evaluation.scenes import Scene
from torchsep.networks.linking import Linking
from torchsep.pipeline import meeting, windows


def turns():
    """One talker, a second, digital silence, and the first again."""
    first, second = lone_talker(3.0, 200.0, 115), lone_talker(3.0, 60.0, 205)
    return torch.cat([first, second, torch.zeros(6, 5 * RATE), first], -1)


@pytest.mark.parametrize(("preset", "contrast"), [("fast", 3), ("quality", 15)])
def test_talkers_keep_their_outputs_across_pauses(preset, contrast, in_blocks, cli, tmp_path):
    cli("separate", write_audio(tmp_path / "my talk.wav", turns()), *RING_OPTION, "--preset", preset, "-o", "out")
    result, tracks = read_result("out/my talk")
    assert tracks.shape == (2, 14 * RATE) and not result["warnings"]
    assert azimuth_error([source["azimuth_deg"] for source in result["sources"]], [60, 200]) < 4
    for talker, start_s in ((1, 0), (0, 3), (1, 11)):
        levels = tracks[:, (start_s * RATE) + 4000 : (start_s + 3) * RATE - 4000].norm(dim=1)
        assert levels[talker] > contrast * levels[1 - talker]
    np.testing.assert_allclose(result["sources"][1]["active_s"], [[0, 3], [11, 14]], atol=0.6)
    np.testing.assert_allclose(result["sources"][0]["active_s"], [[3, 6]], atol=0.6)
    lines = [line.split() for line in (tmp_path / "out/my talk/activity.rttm").read_text().splitlines()]
    assert [(len(line), line[1], line[7]) for line in lines] == [(10, "my%20talk", f"source_{k}") for k in (1, 0, 1)]


def test_locating_goes_on_after_a_block_of_digital_silence(in_blocks, cli, tmp_path):
    path = write_audio(tmp_path / "talk.wav", turns())
    cli("locate", path, *RING_OPTION, "--sources", 2, "--preset", "fast", "-o", "out")
    assert azimuth_error([source["azimuth_deg"] for source in read_result("out/talk")[0]["sources"]], [60, 200]) < 4


def test_every_command_takes_a_long_file(in_blocks, cli, tmp_path):
    room = scene(6.0, t60_s=0.5)
    path = write_audio(tmp_path / "talk.wav", room.mixture)
    assert cli("locate", path, *RING_OPTION, "--preset", "fast").out.count("azimuth") == 2
    cli("dereverb", path, "--preset", "fast", "-o", "dry")
    dry = read_result("dry/talk")[1]
    assert dry.shape == room.mixture.shape and sdr(dry, room) > sdr(room.mixture, room) + 1
    cli("separate", path, *RING_OPTION, "--azimuth", 200, "--preset", "fast", "--sample-rate", 8000, "-o", "given")
    assert read_result("given/talk")[1].shape == (1, 6 * 8000)
    cli("separate", path, *RING_OPTION, "--sources", 3, "--preset", "fast", "-o", "spare")
    result, tracks = read_result("spare/talk")
    assert result["sources"][2]["azimuth_deg"] is None and not tracks[2].any() and sdr(tracks, room) > 8


def test_the_meeting(data, cli):
    folder = data / "scenes/meeting/three_talkers_90s"
    cli("separate", folder / "mixture.flac", "--array", folder / "array.json", "-o", "out")
    result, tracks = read_result("out/mixture")
    best, order = pairwise_sdr(torch.from_numpy(Scene.load(folder).references), tracks).max(1)
    assert len(tracks) == 3 and sorted(order.tolist()) == [0, 1, 2] and best.mean() >= 15

    def speaking(intervals):
        return [any(start <= time_s < end for start, end in intervals) for time_s in np.arange(0, 90, 0.02)]

    truth = [speaking(source["turns_s"]) for source in json.loads((folder / "scene.json").read_text())["sources"]]
    assert np.equal(truth, [speaking(result["sources"][k]["active_s"]) for k in order]).all(0).mean() >= 0.85


@pytest.mark.parametrize(("chance", "words"), [(0.1, "no talker was found"), (0.25, "another talker may be present")])
def test_a_doubtful_person_gets_a_warning_and_a_track_if_asked_for(chance, words, in_blocks, monkeypatch):
    def doubting():
        (linking := Linking()).is_person.output.weight.zero_()
        linking.is_person.output.bias.copy_(torch.tensor(chance).logit())
        return linking

    monkeypatch.setattr(meeting, "Linking", doubting)
    with pytest.warns(InputWarning, match=words):
        assert Separator(RING, RATE, preset="fast")(mixture(4.0, (60.0,))).num_sources == 0
    assert Separator(RING, RATE, 1, "fast")(mixture(4.0, (60.0,))).confidence == pytest.approx(chance)


def test_separator_and_the_command_give_one_answer(in_blocks, cli, tmp_path):
    cli("separate", write_audio(tmp_path / "talk.wav", turns()), *RING_OPTION, "--preset", "fast", "-o", "out")
    result, tracks = read_result("out/talk")
    own = Separator(RING, RATE, preset="fast")(turns())
    assert error_db(own.sources, tracks) < -40
    np.testing.assert_allclose(own.confidence, [source["confidence"] for source in result["sources"]], atol=1e-3)


def test_more_people_than_a_clip_can_hold_each_keep_one_track(data, cli, tmp_path):
    folder = simulated(data / "learners", cli, 10, "--duration", 200, "--array", "circular:6:0.06", "--motion", "still")
    cli("separate", folder / "mixture.flac", "--preset", "fast", "-o", "out")
    result, tracks = read_result("out/mixture")
    assert len(tracks) >= 9 and meeting_scores(Scene.load(folder), tracks.numpy())["astray"] < 0.15
    assert not any("the count stops at" in text for text in result["warnings"])


def test_phrases_that_recur_are_no_further_people(data, cli):
    folder = simulated(data / "speech", cli, 4, "--duration", 45, "--array", "circular:4:0.032")
    looped = torch.from_numpy(Scene.load(folder).mixture).float().tile(10)
    heard = meeting.Meeting(Separator(None, RATE, preset="fast"), windows.blocks_of(looped))
    assert len(heard.find_people(None).confidence) == 4


def test_three_who_speak_at_once_for_longer_than_a_clip_each_get_a_track():
    result = Separator(RING, RATE, preset="fast")(mixture(24.0, azimuths := (40.0, 160.0, 280.0)))
    assert result.num_sources == 3 and azimuth_error(result.azimuth_deg, azimuths) < 10


def test_someone_who_changes_seats_keeps_one_track_and_each_turn_has_its_direction(data, cli):
    folder = simulated(data / "speech", cli, 3, "--duration", 70, "--array", "uma-8", "--event", "moves")
    cli("separate", folder / "mixture.flac", "--array", folder / "array.json", "--preset", "fast", "-o", "out")
    result, tracks = read_result("out/mixture")
    assert len(tracks) == 3 and meeting_scores(Scene.load(folder), tracks.numpy())["astray"] < 0.15
    described = json.loads((folder / "scene.json").read_text())
    seats = torch.tensor(described["sources"][described["involved"][0]]["turn_azimuth_deg"])[[0, -1]]
    ends = ([source["turns"][k]["azimuth_deg"] for k in (0, -1)] for source in result["sources"])
    assert min(azimuth_error(own, seats) for own in ends) < 10


def simulated(speech, cli, people, *options):
    """A meeting of those who have the most speech."""
    rows, seconds = list(csv.DictReader((speech / "index.tsv").read_text().splitlines(), delimiter="\t")), Counter()
    for row in rows:
        seconds[row["speaker"]] += float(row["seconds"])
    for row in (row for row in rows if row["speaker"] in dict(seconds.most_common(people))):
        (folder := Path("voices", row["speaker"])).mkdir(parents=True, exist_ok=True)
        shutil.copy(speech / row["file"], folder)
    cli("simulate", "voices", "--meeting", "--scenes", 1, "--sources", people, *options, "-o", "drawn")
    return next(Path("drawn").iterdir())


@pytest.mark.parametrize("samples", [330_000, 640_001, 2_000_000])
def test_halved_windows_still_join_into_the_whole_recording(samples):
    whole = windows.windows_of(samples, RATE, 256, windows.EXTRACTING)
    seam, signal = windows.Seam(RATE), torch.randn(samples)
    halved = [half for window in whole for half in windows.halves(window, 256)]
    assert len(halved) == 2 * len(whole) and all(half.span.start % 256 == 0 for half in halved)
    joined = torch.cat([seam.push(half, signal[half.span.start : half.span.stop]) for half in halved])
    torch.testing.assert_close(joined, signal)
