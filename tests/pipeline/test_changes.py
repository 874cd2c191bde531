"""Recordings that change midway, and those whose talkers have microphones of their own."""

import re

import numpy as np
import pytest
import torch

from tests.faults import changed
from tests.helpers import RATE, RING, conversation, error_db, mixture, read_result, scene, sdr, write_audio
from torchsep import MicArray, nn
from torchsep.channels.changes import Change, find_change, mended, watched
from torchsep.channels.overload import unwrap
from torchsep.evaluation.metrics import pairwise_sdr
from torchsep.evaluation.synthetic import voice
from torchsep.functional.separation.rumble import rumble_energy, rumble_gains

SAID = {
    "dies": "channel 2 failed",
    "hisses": "channel 2 failed",
    "turns": r"turned \(channel 0 went to 2\)",
    "skips": "channels 3, 4, 5 skipped 64.0 ms",
}


@pytest.mark.parametrize("kind", SAID)
def test_a_change_midway_is_named_with_its_time_and_splits_no_voice(kind, hear):
    heard = hear(changed(mixture(6.0), kind), None if kind == "skips" else RING)
    assert float(re.fullmatch(rf"at (\S+) s, .*{SAID[kind]}.*", heard.said[0])[1]) == pytest.approx(2.7, abs=0.1)
    assert heard.count == 2 and sdr(heard.tracks, scene(6.0)) > 10


def test_several_changes_in_a_long_recording_are_all_undone():
    waveform, changes = mixture(6.0).repeat(1, 7), []
    damaged = changed(changed(waveform, "skips", 15 * RATE + 9000), "turns", 35 * RATE)
    list(watched(damaged.split(16 * RATE, -1), changes, nn.STFT(RATE), RATE, has_array=False))
    assert [round(change.sample / RATE, 1) for change in changes] == [15.6, 35.0]
    assert error_db(mended(damaged, changes), waveform) < -20


def test_other_talkers_are_no_change():
    """They sit a quarter turn apart, so their direct paths alone would pass for turned channels."""
    square = type(RING).circular(4, 0.05)
    assert find_change(torch.from_numpy(conversation(square).mixture), RATE) is None


def test_mending_a_part_gives_that_part_of_the_whole():
    skip, turn = (20, 0, [0, 5, 0], [False] * 3), (50, 1, [0, 0, 0], [False] * 3)
    waveform, changes = torch.randn(3, 100), [Change(*map(np.array, fields)) for fields in (skip, turn)]
    assert torch.equal(mended(waveform[:, 30:], changes, 30)[:, 5:], mended(waveform, changes)[:, 35:])


def test_wrapped_samples_are_found_among_the_steps_of_a_hiss():
    for voices, most_missed in ((mixture(4.0), 0), (mixture(4.0).diff(), 10)):  # of 193
        loud = voices / voices.abs().flatten().quantile(0.9995)
        assert ((unwrap((loud + 1) % 2 - 1, RATE) - loud).abs() > 0.01).sum() <= most_missed


def parties(overlap):
    random = np.random.default_rng(0)
    speech = torch.tensor(np.stack([voice(6 * RATE, RATE, pitch, random) for pitch in (115, 205)])).float()
    speech[0, (3 + overlap) * RATE :] = speech[1, : (3 - overlap) * RATE] = 0
    return 0.05 * speech / speech.std(-1, keepdim=True)


def test_each_party_of_a_call_keeps_its_channel_and_its_level(hear):
    speech = parties(0) * torch.tensor([[1], [0.3]])
    heard = hear(speech + 1e-4 * torch.randn_like(speech), None)
    assert heard.count == 2 and all(error_db(*pair) < -20 for pair in zip(heard.tracks, speech, strict=True))


def test_the_computers_own_audio_keeps_its_clock_beside_its_late_echo(hear):
    near, far = parties(1)
    heard = hear(torch.stack([near + 0.7 * far.roll(1800), far]) + 1e-4 * torch.randn(2, len(far)), None)
    assert heard.count == 2 and error_db(heard.tracks[1], far) < -10 and error_db(heard.tracks[0], near) < -10


def test_the_result_names_each_talkers_microphone(cli, tmp_path):
    speech = parties(1)
    path = write_audio(tmp_path / "talk.wav", speech.flip(0) + 0.1 * speech + 1e-4 * torch.randn_like(speech))
    cli("separate", path, "--preset", "fast", "-o", "out")
    result, _ = read_result("out/talk")
    assert [source["reference_channel"] for source in result["sources"]] == [1, 0] and result["reference_channel"] in (
        0,
        1,
    )


def test_a_devices_late_mix_is_left_out_and_the_others_keep_their_clock(hear):
    waveform = mixture(5.0)
    heard = hear(torch.cat([waveform.mean(0, keepdim=True).roll(900, -1), waveform]), None)
    assert re.fullmatch("channel 0 is out of step with channel 1.* left out", *heard.said)
    assert sdr(heard.tracks, scene(5.0)) > 10


def rumble(shape):
    hz = torch.fft.rfftfreq(shape[-1], 1 / RATE)
    noise = torch.fft.irfft(torch.fft.rfft(torch.randn(shape)) / (1 + (hz / 100) ** 8))
    return noise / noise.std()


def test_rumble_stays_out_of_the_tracks_and_leaves_their_level(hear):
    waveform = mixture(4.0)
    heard, plain = hear(waveform + 6 * waveform.std() * rumble(waveform.shape)), hear(waveform)
    assert heard.count == 2 and pairwise_sdr(plain.tracks, heard.tracks).amax(1).min() > 10
    assert (heard.tracks.std(-1).sort()[0] / plain.tracks.std(-1).sort()[0]).log10().abs().max() < 3 / 20


def test_a_deep_voice_is_no_rumble():
    deep = torch.from_numpy(voice(4 * RATE, RATE, 75, np.random.default_rng(0))).float()
    assert rumble_gains(rumble_energy(nn.STFT(RATE)(deep[None]), RATE), 513).min() > 0.95


def test_a_talker_in_the_mirrored_seat_is_no_swap_of_two_channels():
    waveform = mixture(6.0, (50.0,), MicArray.linear(2, 0.14))
    waveform[:, 3 * RATE :] = waveform[:, 3 * RATE :].flip(0)
    assert find_change(waveform, RATE) is None
