"""Two people who take turns at one place in a clip."""

from functools import cache

import numpy as np
import pytest
import torch

from tests.helpers import EXACT_DB, RATE, RING, RING_OPTION, error_db, read_result, write_audio
from torchsep import Localizer, Separator, collate
from torchsep.evaluation.synthetic import voice
from torchsep.functional.localization.steering import SPEED_OF_SOUND
from torchsep.networks.linking import Linking, side_features
from torchsep.pipeline import base

TURN, LOW_HZ, HIGH_HZ, AZIMUTH_DEG = 3 * RATE, 100, 250, 60


@cache
def turns(*pitches_hz, seed=0):
    """From one direction, with a pause after each."""
    random = np.random.default_rng(seed)
    speech = np.concatenate([np.pad(voice(TURN - RATE // 2, RATE, hz, random), (0, RATE // 2)) for hz in pitches_hz])
    toward = np.array([np.cos(np.radians(AZIMUTH_DEG)), np.sin(np.radians(AZIMUTH_DEG)), 0])
    leads_s = np.asarray(RING.positions) @ toward / SPEED_OF_SOUND
    shifts = np.exp(2j * np.pi * np.outer(leads_s, np.fft.rfftfreq(len(speech), 1 / RATE)))
    heard = np.fft.irfft(np.fft.rfft(speech) * shifts)
    return torch.from_numpy(heard + 0.01 * random.standard_normal(heard.shape)) / 20


@pytest.fixture
def always_two(monkeypatch):
    """The score has learned from real voices, beside which all synthetic ones are alike."""
    (linking := Linking()).one_voice.output.bias.fill_(-100)
    monkeypatch.setattr(base, "Linking", lambda: linking)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("array", [RING, None])
def test_each_turn_goes_to_its_voice(array, seed, always_two):
    result = Separator(array, RATE, preset="fast")(turns(HIGH_HZ, LOW_HZ, LOW_HZ, HIGH_HZ, LOW_HZ, seed=seed))
    assert result.num_sources == 2 and (result.confidence > 0.5).all()
    energies = result.sources.unflatten(-1, (-1, TURN)).square().sum(-1)
    assert energies.argmax(0).tolist() == [0, 1, 1, 0, 1]
    assert energies.amin(0).sum() < 0.1 * energies.sum()
    assert array is None or (result.azimuth_deg - AZIMUTH_DEG).abs().max() < 3


def test_the_two_tracks_add_up_to_the_one(always_two):
    waveform = turns(LOW_HZ, HIGH_HZ, LOW_HZ, HIGH_HZ)
    one, two = (Separator(RING, RATE, count, "fast")(waveform) for count in (1, 2))
    assert (one.num_sources, two.num_sources) == (1, 2)
    assert error_db(two.sources.sum(0), one.sources[0]) < -30
    assert torch.equal(*two.linear_sources)


@pytest.mark.parametrize("check_input", [True, False])
def test_an_item_is_parted_as_it_is_alone(check_input, always_two):
    items = [turns(LOW_HZ, HIGH_HZ, LOW_HZ, HIGH_HZ), turns(LOW_HZ), turns(HIGH_HZ, LOW_HZ, HIGH_HZ, LOW_HZ, LOW_HZ)]
    separator = Separator(None, RATE, 3, "fast", check_input=check_input)
    together = separator(*collate(items))
    assert together.num_sources.tolist() == [2, 1, 2]
    for item, tracks, confidence in zip(items, together.sources, together.confidence, strict=True):
        alone = separator(item)
        assert error_db(tracks[:, : item.shape[-1]], alone.sources) < EXACT_DB and not tracks[alone.num_sources :].any()
        torch.testing.assert_close(confidence, alone.confidence, equal_nan=True)


def test_the_command_and_the_localizer_have_both_people(always_two, cli, tmp_path):
    waveform = turns(LOW_HZ, HIGH_HZ, LOW_HZ, HIGH_HZ).float()
    cli("separate", write_audio(tmp_path / "talk.wav", waveform), *RING_OPTION, "--preset", "fast", "-o", "out")
    first, second = read_result("out/talk")[0]["sources"]
    np.testing.assert_allclose(first["active_s"], [[0, 2.5], [6, 8.5]], atol=0.6)
    np.testing.assert_allclose(second["active_s"], [[3, 5.5], [9, 11.5]], atol=0.6)
    assert Localizer(RING, RATE, preset="fast")(waveform).num_sources == 2


@pytest.mark.parametrize("pitch_hz", [LOW_HZ, 160, HIGH_HZ])
@pytest.mark.parametrize("asked", [None, 2])
def test_one_voice_keeps_one_track(pitch_hz, asked):
    assert Separator(RING, RATE, asked, "fast")(turns(*[pitch_hz] * 6).float()).num_sources == 1


def test_the_score_parts_only_voices_that_differ():
    voices, seconds = torch.eye(9), torch.eye(2).repeat_interleave(3, -1) * 2
    pieces = voices[:6] + voices[[6, 6, 6, 7, 7, 7]], voices[:6] + voices[6]
    unlike, alike = (Linking().one_voice(side_features(own / 2**0.5, seconds)) for own in pieces)
    assert unlike < 0 < alike
