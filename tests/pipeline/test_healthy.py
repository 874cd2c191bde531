"""Recordings that are no array's, and have nothing wrong with them. No repair may spoil them."""

from functools import cache

import numpy as np
import pytest
import torch
from torch.nn.functional import avg_pool1d, pad

from benchmarks.counting import count
from tests.faults import changed
from tests.helpers import (
    EXACT_DB,
    RATE,
    RING,
    azimuth_error,
    error_db,
    exact_mixture,
    mixture,
    read_result,
    scene,
    sdr,
    write_audio,
)
from tests.pretend_cuda import CUDA, PretendCuda, moved
from torchsep import Dereverberator, MicArray, Separator, collate, nn
from torchsep.channels.changes import find_change
from torchsep.channels.health import OWN_SHARE, own_share
from torchsep.channels.joint_stereo import collapsed_points
from torchsep.channels.wiring import microphone_places
from torchsep.evaluation.metrics import pairwise_sdr
from torchsep.evaluation.synthetic import voice
from torchsep.io.audio.recording import read_audio
from torchsep.pipeline.entry import Batch

SECONDS = 6
TIME_S = torch.arange(SECONDS * RATE) / RATE
STFT = nn.STFT(RATE)


@cache
def voices(*turns, seed=0):
    """A row for each (start, end), and digital silence around it."""
    random = np.random.default_rng(seed)
    speech = torch.tensor(np.stack([voice(len(TIME_S), RATE, pitch, random) for pitch in (115, 205, 150)])).float()
    starts, ends = torch.tensor(turns).T.unsqueeze(-1)
    return (0.05 * speech / speech.std(-1, keepdim=True))[: len(turns)] * ((starts <= TIME_S) & (ends > TIME_S))


def surround(seed=0):
    random = np.random.default_rng(seed)
    notes = torch.tensor(110 * 2 ** (random.integers(0, 24, (3, 2 * SECONDS)) / 12)).repeat_interleave(RATE // 2, 1)
    music = sum(torch.sin(2 * torch.pi * k * notes * TIME_S) / k for k in range(1, 9)).sum(0).float()
    music = 0.01 * (music + 0.1 * torch.randn_like(music)) * torch.exp(-3 * (TIME_S % 0.5))
    dialogue = voices((0, SECONDS), seed=seed)
    channels = [music, music.roll(9), dialogue[0], 0 * music, music.roll(20) / 2, music.roll(31) / 2]
    return torch.stack(channels) + 1e-5 * torch.randn(6, len(music)), dialogue


def gated(seed=0):
    """Two who face each other, so that each one's sound is the other's with the channels swapped."""
    speech = voices((0, 3.2), (2.9, SECONDS), seed=seed)
    heard = speech + 0.2 * speech.flip(0).roll(56, -1) + 0.1 * speech.flip(0).roll(170, -1)
    is_open = avg_pool1d(heard.square(), 321, 1, 160) > 0.006**2
    return heard * avg_pool1d(is_open.float(), 161, 1, 80), speech


def timecode(seed=0):
    """Biphase mark code, at 25 frames of 80 bits a second."""
    bits = (torch.arange(25 * SECONDS).unsqueeze(-1) >> torch.arange(80).clamp(max=20) & 1).flatten()
    code = (torch.stack([torch.ones_like(bits), bits], -1).flatten().cumsum(0) % 2 - 0.5).repeat_interleave(4)
    speech = voices((0, SECONDS), seed=seed)
    return torch.stack([avg_pool1d(code[None], 3, 1, 1)[0], speech[0]]) + 1e-3 * torch.randn(2, len(code)), speech


def unequal_tracks(seed=0):
    """A file for each participant, padded to the longest. The second one's gain is far lower."""
    speech = voices((0, 2.2), (1.9, 4.1), (3.8, SECONDS), seed=seed) * torch.tensor([[1], [0.05], [1]])
    return speech, speech


def one_remark(seed=0):
    """In blocks, the far side is heard in the first alone."""
    speech = voices((0, SECONDS), (0, 0.9), seed=seed)
    return speech + torch.tensor([[1e-4], [0]]) * torch.randn_like(speech), speech


KINDS = [surround, gated, timecode, unequal_tracks, one_remark]


def each_sdr(speech, tracks):
    return pairwise_sdr(speech, tracks[tracks.any(-1)]).amax(1)


@pytest.mark.parametrize("kind", KINDS)
def test_each_talker_comes_out_no_worse_than_on_its_best_channel(kind, hear):
    waveform, speech = kind()
    heard = hear(waveform, None, sources=len(speech))
    assert (each_sdr(speech, heard.tracks) > (each_sdr(speech, waveform) - 1).clamp(max=25)).all()
    assert heard.said == ["channel 3 is dead or nearly silent, and is left out"] * (kind is surround)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:channel 3 is dead")
def test_no_repair_touches_a_voice_whoever_speaks(kind):
    pipeline = Separator(None, RATE, preset="fast", mclp=None)
    unchecked = Separator(None, RATE, preset="fast", mclp=None, check_input=False)
    for seed in range(1, 5):
        waveform = kind(seed)[0]
        found, plain = (one.prepare(Batch(waveform, None)).spectra.dry for one in (pipeline, unchecked))
        assert error_db(found, plain) < -60, seed


def test_dereverberation_keeps_the_dialogue():
    waveform, dialogue = surround()
    with pytest.warns(match="channel 3 is dead"):
        assert pairwise_sdr(dialogue, Dereverberator(RATE, "fast")(waveform)[2:3]) > 10


def test_an_arrays_microphones_and_its_faults_hold_no_voice_of_their_own():
    waveform = mixture(4.0, array=MicArray.circular(6, 0.5))
    waveform[0] *= 1e-2
    waveform[1] = 10 * waveform.std() * torch.randn_like(waveform[1])
    waveform[2] = 0
    assert own_share(STFT(waveform), RATE).max() < OWN_SHARE


@pytest.mark.parametrize("moment_s", [0.5, 2.7, 5.4])
def test_a_microphone_whose_file_is_short_is_absent_and_cuts_nobody(moment_s, hear):
    waveform = changed(mixture(6.0), "dies", round(moment_s * RATE))
    heard = hear(waveform, None, sources=2)
    last_words = slice(-RATE // 4, None)
    assert sdr(heard.tracks, scene(6.0)) > 10
    assert heard.tracks[:, last_words].norm() > 0.3 * waveform[0, last_words].norm()


@pytest.mark.parametrize("channel", [0, 1])
def test_a_pair_of_which_one_file_is_short_keeps_the_last_words(channel, hear):
    pair = MicArray.linear(2, 0.1)
    waveform, last_words = mixture(6.0, (50.0, 130.0), pair), slice(-RATE, None)
    waveform[channel, 2 * RATE :] = 0
    assert hear(waveform, pair).tracks[:, last_words].norm() > 0.2 * waveform[1 - channel, last_words].norm()


def test_an_isolated_voice_gives_what_it_gives_alone_and_gradients():
    items = [one_remark()[0][:, :24001].double(), exact_mixture()[:2]]
    (batch, lengths), separator = collate(items), Separator(None, RATE, 2)
    together = separator(batch.requires_grad_(), lengths).sources
    for item, tracks in zip(items, together.detach(), strict=True):
        assert error_db(tracks[:, : item.shape[-1]], separator(item).sources) < EXACT_DB
    (gradient,) = torch.autograd.grad(together.square().sum(), batch)
    assert gradient.isfinite().all() and gradient.flatten(1).any(1).all()


def test_isolated_voices_stay_batched_and_on_one_device():
    batch = torch.stack([one_remark()[0][:, : 2 * RATE], mixture()[:2]] * 2)
    few, many = (count(Separator(None, RATE, 2, "fast"), batch[:items]) for items in (2, 4))
    assert few[:2] == many[:2]
    with PretendCuda(), torch.no_grad():
        assert moved(Separator(None, RATE, 2))(batch[:2].to(CUDA)).sources.device == CUDA


def test_the_microphones_are_found_wherever_the_idle_channels_lie():
    device = pad(mixture(), (0, 0, 0, 2)) + 1e-4 * torch.randn(2 * RATE)
    takes = torch.stack([device.roll(turn, 0) for turn in range(8)])
    places = microphone_places(takes, range(len(RING)))
    assert places.tolist() == [[(microphone + turn) % 8 for microphone in range(6)] for turn in range(8)]


def test_moved_idle_channels_leave_the_angles_right(cli, tmp_path):
    hat = MicArray.load("respeaker-6mic-hat")
    take = pad(mixture(3.0, array=hat), (0, 0, 0, 2)).roll(2, 0)
    assert azimuth_error(Separator(hat, RATE, 2, "fast")(take).azimuth_deg) < 4
    cli(
        "locate", write_audio(tmp_path / "take.wav", take), "--array", "respeaker-6mic-hat", "--sources", 2, "-o", "out"
    )
    result = read_result("out/take")[0]
    assert result["channels"] == [2, 3, 4, 5, 6, 7] and not result["warnings"]
    assert azimuth_error([source["azimuth_deg"] for source in result["sources"]]) < 4


def test_a_dead_microphone_is_not_swapped_for_a_devices_own_mix():
    device = torch.cat([mixture().mean(0, keepdim=True).roll(900, -1), mixture()[:3], torch.zeros(2, 2 * RATE)])
    assert microphone_places(torch.stack([device, 0 * device]), (1, 2, 3, 4)).tolist() == [[1, 2, 3, 4]] * 2


@pytest.fixture(scope="module")
def panned(data):
    """Twelve pairs of recorded voices, panned apart: (pair, channel, time)."""
    paths = sorted((data / "speech/train-clean-100").glob("*.flac"))
    speech = torch.from_numpy(np.stack([read_audio(path)[0][0, : 8 * RATE] for path in paths]))
    return torch.tensor([[0.9, 0.45], [0.4, 0.9]]) @ (0.04 * speech / speech.std(-1, keepdim=True)).view(12, 2, -1)


def test_panned_voices_are_never_taken_for_turned_channels(panned):
    assert find_change(torch.cat([panned, panned.roll(3 * RATE, -1)]), RATE) is None


@pytest.mark.filterwarnings("ignore::torchsep.InputWarning")
def test_the_bands_that_a_codec_made_mono_are_no_talker(panned, tmp_path):
    settings = {"format": "MP3", "compression_level": 0.7, "bitrate_mode": "CONSTANT"}
    path, separator = tmp_path / "pair.mp3", Separator(None, RATE, preset="fast")
    decoded = [read_audio(write_audio(path, pair, subtype=None, **settings))[0] for pair in panned]
    assert (separator(np.stack(decoded)).num_sources == 2).sum() >= 10


def test_a_talker_in_the_middle_is_no_work_of_a_codec():
    middle = STFT(voices((0, SECONDS)).expand(2, -1))
    assert not collapsed_points(middle).any()
    panned_below = middle * torch.where(torch.arange(513) < 160, torch.tensor([[1], [0.5]]), 1).unsqueeze(-1)
    collapsed = collapsed_points(panned_below)[0]
    assert collapsed[170:].float().mean() > 0.5 and not collapsed[:140].any()
