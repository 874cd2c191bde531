from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import AZIMUTHS, EXACT_DB, RATE, RING, azimuth_error, error_db, exact_mixture, mixture, scene, sdr
from torchsep import Dereverberator, InputError, Localizer, MicArray, Separator, nn
from torchsep.evaluation.metrics import pairwise_sdr
from torchsep.evaluation.mixing import diffuse_noise
from torchsep.pipeline.gains import leak_gate

pytestmark = pytest.mark.filterwarnings("error::torchsep.InputWarning")


@pytest.mark.parametrize("preset", ["fast", "quality", "paper"])
def test_each_preset_finds_and_separates_the_talkers(preset, device):
    result = Separator(RING, RATE, 2, preset).to(device)(mixture().to(device))
    assert azimuth_error(result.azimuth_deg) < (5 if preset == "paper" else 3)
    assert result.num_sources == 2
    assert sdr(result.sources) > sdr(result.linear_sources) - 0.5 > 6
    found = Localizer(RING, RATE, 2, preset).to(device)(mixture().to(device))
    torch.testing.assert_close(found.azimuth_deg, result.azimuth_deg)


def test_dereverberation_improves_every_channel_and_mono(preset, device):
    one = scene(3.0, (60.0,), t60_s=0.6)
    dereverberator, waveform = Dereverberator(RATE, preset).to(device), torch.from_numpy(one.mixture).to(device)
    before, after = (
        pairwise_sdr(torch.from_numpy(one.references), x.cpu()) for x in (waveform, dereverberator(waveform))
    )
    assert (after > before + 3).all()
    mono = dereverberator(waveform[0])
    assert mono.shape == waveform[0].shape
    assert sdr(mono[None], one) > before[0, 0] + 0.3


def test_the_papers_stages_each_add_something(hastened_paper):
    room = scene(3.0, t60_s=0.6)
    alone = Separator(RING, RATE, 2, "paper", mclp=None, post_filter=None)(room.mixture)
    whole = Separator(RING, RATE, 2, "paper")(room.mixture)
    scores = [sdr(tracks, room) for tracks in (alone.sources, whole.linear_sources, whole.sources)]
    assert scores == sorted(scores) and scores[-1] > scores[0] + 3


def test_a_block_can_be_replaced():
    separator = Separator(RING, RATE, 2, "fast", stft=nn.STFT(RATE, window_s=0.032, hop_s=0.008), wiener_filter=None)
    result = separator(mixture())
    assert torch.equal(result.sources, result.linear_sources) and sdr(result.sources) > 7


def test_counts_each_item_and_zeros_the_other_slots(device):
    items = [mixture(3.0, azimuths) for azimuths in ((100.0,), (20.0, 140.0, 260.0))]
    noise = diffuse_noise(RING, 3 * RATE, RATE, np.random.default_rng(0))
    batch = torch.stack([*items, torch.from_numpy(noise).float(), torch.zeros_like(items[0])]).view(2, 2, 6, -1)
    with pytest.warns(match="item 1, 0: there is sound, but no talker"):
        result = Separator(RING, RATE, preset="fast").to(device)(batch.to(device))
    assert result.num_sources.tolist() == [[1, 3], [0, 0]]
    assert result.sources.any(-1).sum(-1).tolist() == [[1, 3], [0, 0]]
    assert azimuth_error(result.azimuth_deg.flatten(), [100, 0, 0, 20, 140, 260, *[0] * 6]) < 3
    assert not result.azimuth_deg[1].any() and not result.elevation_deg[1].any()


@pytest.mark.parametrize("preset", ["fast", "quality"])
def test_a_given_azimuth_extracts_that_talker_alone(preset):
    result = Separator(RING, RATE, preset=preset)(mixture(), azimuth_deg=203)
    other, wanted = pairwise_sdr(torch.from_numpy(scene().references), result.sources)[:, 0]
    assert wanted > 8 and other < -12
    assert result.azimuth_deg.tolist() == [pytest.approx(203)]


def test_given_directions_keep_their_order(preset):
    result = Separator(RING, RATE, preset=preset)(mixture(), azimuth_deg=AZIMUTHS[::-1], elevation_deg=[10, 10])
    assert (pairwise_sdr(torch.from_numpy(scene().references), result.sources).flip(0).diagonal() > 7).all()


@pytest.mark.parametrize("preset", ["fast", "quality"])
def test_a_track_has_the_talkers_level_and_timing_at_the_array(preset):
    centred = MicArray(torch.cat([torch.zeros(1, 3), RING.positions]))
    loud, quiet = (mixture(3.0, (azimuth,), centred, t60_s=0, seed=int(azimuth)) for azimuth in AZIMUTHS)
    # There is no room here, and synthesised vowels are so regular that prediction would take some of them.
    tracks = Separator(centred, RATE, 2, preset, mclp=None, prediction=None)(loud + 0.3 * quiet).sources
    for track, image in zip(tracks, (loud[0], 0.3 * quiet[0]), strict=True):
        assert abs(20 * (track.norm() / image.norm()).log10()) < 2.5
        correlation = torch.fft.irfft(torch.fft.rfft(track) * torch.fft.rfft(image).conj())
        assert correlation.argmax() == 0 and correlation[0] > 0.85 * track.norm() * image.norm()


@pytest.mark.parametrize("size", [0.97, 1.03])
def test_a_slightly_wrong_geometry_costs_little(size):
    wrong = MicArray(size * RING.positions + 0.002 * torch.nn.functional.normalize(torch.randn(6, 3), dim=1))
    right, found = (sdr(Separator(array, RATE, 2)(mixture()).sources) for array in (RING, wrong))
    assert found > right - 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Separator(RING, RATE, preset="best"), "quality, fast, paper"),
        (lambda: Separator(RING, RATE, postfilter=None), "unknown block.*post_filter"),
        (lambda: Separator(RING, RATE, stft=None), "must be a module"),
        (lambda: Separator("uma-8", RATE), "MicArray.load"),
        (lambda: Separator(RING, RATE)(mixture(), elevation_deg=3), "needs azimuth_deg"),
        (lambda: Separator(RING, RATE)(mixture()[None], torch.tensor([0.5])), "whole numbers"),
        (lambda: Separator(RING, RATE)(mixture()[None], [10**6]), "0 to 32000"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


class TestProperties:
    separator = Separator(RING, RATE, 2, "fast")

    @classmethod
    @cache
    def expected(cls):
        return cls.separator(exact_mixture())

    @settings(max_examples=6)
    @given(exponent=st.floats(-8, 10), sign=st.sampled_from([-1, 1]))
    def test_scaling_the_input_scales_the_output(self, exponent, sign):
        gain = sign * 10**exponent
        assert error_db(self.separator(gain * exact_mixture()).sources / gain, self.expected().sources) < EXACT_DB

    @settings(max_examples=6)
    @given(order=st.permutations(range(6)))
    def test_permuting_channels_with_their_positions_changes_nothing(self, order):
        result = Separator(MicArray(RING.positions[order]), RATE, 2, "fast")(exact_mixture()[order])
        expected = self.expected()
        assert error_db(result.sources, expected.sources) < -45
        assert azimuth_error(result.azimuth_deg, expected.azimuth_deg) < 0.1

    @settings(max_examples=8)
    @given(turn_deg=st.floats(0, 360))
    def test_turning_the_array_turns_the_azimuths(self, turn_deg):
        turned = torch.view_as_complex(RING.positions[:, :2].contiguous()) * np.exp(1j * np.radians(turn_deg))
        found = Localizer(MicArray(torch.view_as_real(turned)), RATE, 2, "fast")(mixture()).azimuth_deg
        assert azimuth_error(((found - turn_deg) % 360).sort()[0], self.expected().azimuth_deg) < 0.7


def test_a_track_is_turned_down_only_while_others_alone_speak():
    shares = torch.tensor([[0.9, 0.3, 0.01, 0.01], [0.0, 0.6, 0.9, 0.01]])  # the first, both, the second, and a pause
    masks = shares.repeat_interleave(40, -1)[:, None].expand(-1, 9, -1)
    gains = leak_gate(torch.rand(2, 9, 160), masks)[:, 0, 20::40]
    torch.testing.assert_close(gains, torch.tensor([[1, 1, 0.1, 1], [0.1, 1, 1, 1]]))
