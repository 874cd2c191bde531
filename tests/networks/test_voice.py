from functools import cache

import numpy as np
import pytest
import torch
from scipy.signal import resample_poly
from torch.nn.functional import pad

from tests.helpers import RATE
from tests.pretend_cuda import CUDA, PretendCuda
from tests.watching import Watching
from torchsep import nn
from torchsep.evaluation.synthetic import voice
from torchsep.networks.voice import SIZE, WEIGHTS, Voice


@cache
def speech(pitch_hz):
    return voice(6 * RATE, RATE, pitch_hz, np.random.default_rng(pitch_hz))


def powers_of(sound, rate=RATE, **window):
    return nn.STFT(rate, **window)(torch.tensor(resample_poly(sound, rate, RATE))).abs().square().float()


def halves(powers):
    return torch.eye(2)[:, 2 * torch.arange(powers.shape[-1]) // powers.shape[-1]]


def vectors(powers, rate=RATE):
    return Voice()(powers, halves(powers), rate)


def test_the_halves_of_a_voice_are_more_alike_than_two_voices():
    first, second = vectors(torch.stack([powers_of(speech(pitch_hz)) for pitch_hz in (100, 150, 220)])).unbind(1)
    assert first.shape == (3, SIZE)
    torch.testing.assert_close(first.norm(dim=-1), torch.ones(3))
    assert (first @ second.T).argmax(-1).tolist() == [0, 1, 2]


@pytest.mark.parametrize(("rate", "least"), [(8000, 0.7), (22050, 0.95), (44100, 0.95), (96000, 0.98)])
def test_a_voice_is_the_same_at_any_sample_rate(rate, least):
    """At the multiples of 22,050 Hz the hop is a little shorter, so the frames fall elsewhere."""
    cosines = (vectors(powers_of(speech(150), rate), rate) * vectors(powers_of(speech(150)))).sum(-1)
    assert cosines.min() > least


@pytest.mark.parametrize("level", [1e-20, 1e20])
def test_level_and_padding_change_nothing(level):
    powers = powers_of(speech(150))[:, :101]
    padded = Voice()(level * pad(powers, (0, 37)), pad(halves(powers), (0, 37), value=1), RATE)
    torch.testing.assert_close(padded, vectors(powers), atol=1e-4, rtol=0)


def test_far_frames_and_other_tracks_change_nothing():
    own, other = (powers_of(speech(pitch_hz))[:, :200] for pitch_hz in (150, 220))
    piece, tracks = (torch.arange(400) < 140).float()[None], torch.stack([own, 1e6 * other])
    together = Voice()(torch.cat([tracks, tracks.flip(0)], -1), piece.expand(2, 1, -1), RATE)
    torch.testing.assert_close(together[0], Voice()(own, piece[:, :200], RATE), atol=1e-4, rtol=0)


@pytest.mark.parametrize("frames", [1, 2, 51])
@pytest.mark.parametrize("window_s", [0.002, 0.064, 0.5])
def test_silence_empty_pieces_and_other_windows_give_unit_vectors(frames, window_s):
    powers = powers_of(speech(150), window_s=window_s, hop_s=window_s / 8)[:, -frames:]
    pieces = torch.tensor([[0.0], [1.0]]).expand(2, 2, frames)
    found = Voice()(torch.stack([powers, 0 * powers]), pieces, RATE)
    torch.testing.assert_close(found.norm(dim=-1), torch.ones(2, 2))


def test_no_pieces_and_no_tracks_give_no_vectors():
    assert Voice()(torch.ones(2, 513, 9), torch.ones(2, 0, 9), RATE).shape == (2, 0, SIZE)
    assert Voice()(torch.ones(0, 513, 9), torch.ones(0, 3, 9), RATE).shape == (0, 3, SIZE)


def test_double_precision_agrees():
    powers = powers_of(speech(150))
    torch.testing.assert_close(vectors(powers.double()), vectors(powers).double(), atol=1e-4, rtol=0)


def test_it_runs_on_the_inputs_device_and_reads_nothing_back():
    network, powers, names = Voice(), torch.rand(513, 20), []
    pieces = halves(powers)
    with PretendCuda():
        assert network(powers.to(CUDA), pieces.to(CUDA), RATE).device == CUDA
    with Watching(lambda name, args: names.append(name) or args):
        network(powers, pieces, RATE)
    assert names and not [name for name in names if "local_scalar" in name or "nonzero" in name]


def test_the_weights_are_small_and_no_part_of_a_users_model():
    assert WEIGHTS.stat().st_size < 1.2e6
    assert not list(Voice().parameters()) and not Voice().state_dict()
