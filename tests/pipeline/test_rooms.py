"""Who is a talker, among what else real rooms hold."""

from functools import cache

import numpy as np
import pytest
import torch

from tests.helpers import (
    AZIMUTHS,
    RATE,
    RING,
    RING_OPTION,
    azimuth_error,
    mixture,
    read_result,
    scene,
    sdr,
    write_audio,
)
from torchsep import Dereverberator, Localizer, MicArray, Separator
from torchsep.evaluation.metrics import pairwise_sdr
from torchsep.evaluation.mixing import PointNoise, mix_scene
from torchsep.evaluation.rooms import Shoebox, room_response
from torchsep.evaluation.synthetic import voice
from torchsep.geometry.angles import to_vectors
from torchsep.io.audio.recording import read_audio

SAMPLES = 5 * RATE


def noise(kind, random):
    time_s, hiss = np.arange(SAMPLES) / RATE, random.standard_normal(SAMPLES)
    if kind == "machine":
        return np.convolve(hiss, np.hanning(6), "same") + np.sin(2 * np.pi * 240 * time_s)
    if kind == "clatter":
        knocks = (random.uniform(size=SAMPLES) < 12 / RATE) * hiss
        return np.convolve(knocks, hiss[:800] * np.exp(-np.arange(800) / 150))[:SAMPLES] + 0.05 * hiss
    if kind == "music":
        notes = np.repeat(110 * 2 ** (random.integers(0, 24, (3, 10)) / 12), SAMPLES // 10, 1)
        return sum(np.sin(2 * np.pi * k * notes * time_s) / k for k in range(1, 9)).sum(0) * np.exp(-3 * (time_s % 0.5))
    return sum(voice(SAMPLES, RATE, pitch, random) for pitch in np.linspace(100, 240, 16))


@cache
def room(levels_db, kind=None, snr_db=0, seed=0):
    """Talkers at the usual azimuths, and a noise at 300 degrees."""
    random = np.random.default_rng(seed)
    directions = [(azimuth, 10.0) for azimuth in AZIMUTHS[: len(levels_db)]]
    speech = np.stack([voice(SAMPLES, RATE, pitch, random) for pitch in (115, 205)[: len(levels_db)]])
    *responses, other = (room_response(RING, *where, RATE, 0.3, random) for where in (*directions, (300, 0)))
    noises = [PointNoise(noise(kind, random), other, snr_db)] if kind else []
    return mix_scene(speech, responses, directions, RING, RATE, 30, random, levels_db=levels_db, noises=noises)


@cache
def shoebox(talkers, array=RING, from_wall_m=2.5, table_m=None, levels_db=None, sway_m=0.0):
    """Each talker is an azimuth, an elevation and a distance."""
    random, centre = np.random.default_rng(0), np.array([3.1, from_wall_m, 1.0])
    box = Shoebox(np.array([6.5, 5.5, 2.8]), 0.3, centre + array.positions.numpy(), RATE, table_m and 1 - table_m)
    azimuth, elevation, distance = torch.tensor(talkers, dtype=torch.float64).T
    places = centre + (to_vectors(azimuth, elevation) * distance[:, None]).numpy()
    speech = np.stack([voice(2 * SAMPLES, RATE, pitch, random) for pitch in (115, 205)[: len(talkers)]])
    responses = [box.swaying_response(place, sway_m, random) for place in places]
    return mix_scene(speech, responses, [own[:2] for own in talkers], array, RATE, 30, random, levels_db=levels_db)


def each_sdr(tracks, of):
    return pairwise_sdr(torch.from_numpy(of.references), tracks[tracks.any(-1)]).amax(1)


@pytest.mark.parametrize(("kind", "snr_db"), [("machine", 20), ("machine", 0), ("clatter", 5), ("babble", 5)])
def test_a_noise_is_no_talker_and_is_suppressed(kind, snr_db, hear):
    noisy = room((0,), kind, snr_db)
    heard = hear(noisy.mixture)
    assert heard.count == 1 and azimuth_error(heard.azimuths, 60) < 4 and not heard.said
    assert sdr(heard.tracks, noisy) > 10


@pytest.mark.parametrize(("kind", "snr_db"), [("machine", 20), ("music", -3)])
def test_the_one_source_asked_for_is_the_voice(kind, snr_db, hear):
    rooms = [room((0,), kind, snr_db, seed=seed) for seed in range(3)]
    heard = [hear(noisy.mixture, sources=1) for noisy in rooms]
    assert all(azimuth_error(one.azimuths, 60) < 4 for one in heard)
    assert np.mean([sdr(one.tracks, noisy) for one, noisy in zip(heard, rooms, strict=True)]) > 9


@pytest.mark.parametrize("array", [RING, None], ids=["array", "none"])
@pytest.mark.parametrize("preset", ["fast", "quality"])
@pytest.mark.filterwarnings("ignore::torchsep.InputWarning")
def test_noise_alone_seldom_has_a_talker(preset, array):
    kinds = "machine", "clatter", "babble"
    noises = np.stack([[room((-200,), kind, seed=seed).mixture for seed in range(3)] for kind in kinds])
    is_right = Separator(array, RATE, preset=preset)(noises).num_sources == 0
    assert is_right.sum() >= 7 and is_right.any(-1).all()


@pytest.mark.parametrize("array", [RING, None], ids=["array", "none"])
def test_a_machine_alone_gives_no_track_and_says_so(array, hear):
    heard = hear(room((-200,), "machine", seed=0).mixture, array)
    assert heard.count == 0 and not heard.tracks.any() and len(heard.said) == 1 and "--sources" in heard.said[0]


@pytest.mark.parametrize(
    "place",
    [
        {"table_m": 0.08},
        {"from_wall_m": 0.3},
        {"array": MicArray(RING.positions + torch.tensor([[0, 0, 0.003], [0, 0, -0.003]]).repeat(3, 1))},
        {"sway_m": 0.02},
    ],
    ids=["table", "wall", "nearly flat", "swaying"],
)
def test_one_voice_is_one_track(place, hear):
    one = shoebox(((60, 20, 1.5),), **place)
    heard = hear(one.mixture[:, :SAMPLES], one.array)
    assert heard.count == 1 and azimuth_error(heard.azimuths, 60) < 8 and not heard.said


@pytest.mark.parametrize("azimuth", [60, 150, 290])
def test_a_talker_who_shifts_in_the_seat_keeps_one_track(azimuth, hear):
    before, after = (shoebox(((azimuth + turn, 10, distance),)).mixture for turn, distance in ((0, 1.5), (4, 1.55)))
    heard = hear(np.concatenate([before[:, : SAMPLES // 2], after[:, SAMPLES // 2 :]], -1))
    assert heard.count == 1


def test_a_near_talker_does_not_hide_a_far_one(hear):
    both = shoebox(((60, 10, 0.15), (200, 0, 1.8)), levels_db=(15, 0))
    heard = hear(both.mixture)
    assert heard.count == 2 and each_sdr(heard.tracks, both).min() > 5 and not heard.said


@pytest.mark.parametrize("array", [RING, None], ids=["array", "none"])
def test_one_talker_behind_another_comes_apart(array, cli, tmp_path):
    both = shoebox(((60, 0, 0.9), (60, 0, 2.0)))
    cli("separate", write_audio(tmp_path / "talk.wav", both.mixture), *RING_OPTION[: 2 * bool(array)], "-o", "out")
    result, tracks = read_result("out/talk")
    assert result["num_sources"] == 2 and each_sdr(tracks, both).min() > 5


@pytest.mark.parametrize("stronger", [0, 1])
def test_too_few_sources_are_the_strongest(stronger, hear):
    both = room((4, 0) if stronger == 0 else (0, 4))
    heard = hear(both.mixture, sources=1)
    ratios = each_sdr(heard.tracks, both)
    assert len(heard.tracks) == 1 and ratios[stronger] > 10 and ratios[1 - stronger] < -12


def test_sources_that_are_not_there_have_no_angles(cli, recording):
    cli("separate", recording, *RING_OPTION, "--sources", 4, "--preset", "fast", "-o", "out")
    result, tracks = read_result("out/talk")
    assert result["num_sources"] == 2 and not tracks[2:].any()
    assert [source["azimuth_deg"] is None for source in result["sources"]] == [False, False, True, True]


def test_an_empty_direction_is_silent_and_says_so(hear):
    heard = hear(mixture(4.0), azimuth=[310, 60])
    assert not heard.tracks[0].any() and each_sdr(heard.tracks, scene(4.0))[0] > 8
    assert len(heard.said) == 1 and "nobody was heard at azimuth 310" in heard.said[0]


def test_an_empty_direction_has_no_turns(cli, recording):
    cli("separate", recording, *RING_OPTION, "--azimuth", 310, "--preset", "fast", "-o", "out")
    assert read_result("out/talk")[0]["sources"][0]["active_s"] == []


def test_directions_at_odds_get_a_warning(hear):
    heard = hear(mixture(), azimuth=[60, 62], sources=3)
    assert any("under 10 degrees apart" in text for text in heard.said)
    assert any("3 sources were asked for" in text for text in heard.said)
    assert heard.tracks.any(-1).sum() == 1


@pytest.mark.parametrize("elevation", [0, 35])
def test_floor_and_ceiling_do_not_lift_the_elevation(elevation):
    found = Localizer(RING, RATE, 2)(shoebox(((60, elevation, 1.8), (200, elevation, 1.8))).mixture)
    assert (found.elevation_deg - elevation).abs().mean() < 10


@pytest.mark.parametrize("preset", ["fast", "quality"])
def test_dry_speech_passes_through_dereverberation(preset, data):
    speech = torch.from_numpy(read_audio(data / "scenes/hard/one_talker/reference_0.flac")[0])
    assert pairwise_sdr(speech, Dereverberator(RATE, preset)(speech)) > 35
