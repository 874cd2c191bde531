"""Faulty microphones, overloaded recorders, and arrays that are not what their file says."""

import re

import numpy as np
import pytest
import torch

from tests.helpers import (
    RATE,
    RING,
    azimuth_error,
    error_db,
    mixture,
    read_result,
    scene,
    sdr,
    write_audio,
)
from torchsep import InputError, InputWarning, Localizer, MicArray, Separator, nn
from torchsep.channels.overload import unwrap
from torchsep.evaluation.scenes import Scene
from torchsep.functional.clustering.spatial_mixture import subsample_mixture
from torchsep.functional.clustering.subsample import take_subsample, whitened_points
from torchsep.functional.localization.delays import delay_table
from torchsep.functional.localization.onset_directions import Arrivals, geometry_agreement
from torchsep.geometry.angles import to_vectors

SQUARE = MicArray.circular(4, 0.04)


def test_in_a_noisy_place_a_hissing_and_a_faint_channel_are_left_out(hear, data):
    noisy = Scene.load(data / "scenes/hard/noise_5db")
    waveform = torch.tensor(noisy.mixture)
    waveform[0] = 10 ** (16 / 20) * waveform.std() * torch.randn(waveform.shape[-1])
    waveform[3] *= 10 ** (-21 / 20)
    heard = hear(waveform, noisy.array, sources=2)
    assert sorted(text.split(",")[0] for text in heard.said) == [
        "channel 0 holds only noise",
        "channel 3 is dead or nearly silent",
    ]
    assert heard.count == 2 and sdr(heard.tracks, noisy) > 5


@pytest.mark.parametrize("preset", ["fast", "quality"])
@pytest.mark.filterwarnings("ignore::torchsep.InputWarning")
def test_in_a_noisy_place_most_sets_of_six_microphones_are_counted_right(preset, data):
    noisy = Scene.load(data / "scenes/hard/noise_5db")
    is_live = torch.stack([torch.tensor([0, 1, 1, 0, 1, 1, 1, 1]).roll(turn) for turn in range(8)]).unsqueeze(-1)
    localizer, batch = Localizer(noisy.array, RATE, preset=preset), torch.tensor(noisy.mixture) * is_live
    counts = torch.cat([localizer(batch[..., ms * RATE // 1000 :]).num_sources for ms in (0, 7, 13, 22)])
    assert counts.min() == 2 and (counts == 2).float().mean() >= 5 / 8


def test_dead_channels_sway_no_mask():
    spectrum = take_subsample(nn.STFT(RATE)(mixture(snr_db=5.0)), RATE).spectrum
    masks = torch.rand(2, *spectrum.shape[1:]) / torch.tensor([2, 20]).view(2, 1, 1)
    with_dead = spectrum * torch.tensor([0, 1, 1, 0, 1, 1]).view(6, 1, 1)
    found, expected = (subsample_mixture(whitened_points(x), masks, 3) for x in (with_dead, spectrum[[1, 2, 4, 5]]))
    assert error_db(found, expected) < -50


@pytest.mark.parametrize("channel", [0, 2])
def test_a_reversed_microphone_is_named_and_turned_back(channel, hear):
    waveform = mixture(3.0, array=SQUARE)
    heard = hear(waveform * torch.where(torch.arange(4) == channel, -1, 1)[:, None], SQUARE)
    assert heard.said == [f"channel {channel} is wired in reverse, and is turned back"]
    torch.testing.assert_close(heard.tracks, hear(waveform, SQUARE).tracks, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("damage", "share"), [("clipped", 0.01), ("wrapped", 0.001)])
def test_overload_is_reported_and_repaired(damage, share, hear):
    waveform = mixture(4.0)
    scaled = waveform / waveform.abs().quantile(1 - share)
    heard = hear(scaled.clamp(-1, 1) if damage == "clipped" else (scaled + 1) % 2 - 1)
    (said,) = heard.said
    assert damage in said and float(re.match(r"([\d.]+)%", said)[1]) == pytest.approx(100 * share, rel=0.3)
    assert sdr(heard.tracks, scene(4.0)) > sdr(hear(waveform).tracks, scene(4.0)) - 1.5


def test_clipping_is_found_before_resampling(cli, tmp_path):
    waveform = mixture(3.0)
    write_audio(tmp_path / "loud.wav", (waveform / waveform.abs().quantile(0.99)).clamp(-1, 1))
    cli("dereverb", "loud.wav", "--sample-rate", 8000, "--preset", "fast", "-o", "out")
    (said,) = read_result("out/loud")[0]["warnings"]
    assert said.startswith("1.0") and "clipped" in said


def test_damaged_frames_do_not_shape_the_beams(monkeypatch):
    monkeypatch.setattr("torchsep.channels.overload.declip", lambda waveform, *_: waveform)
    separator, damaged = Separator(RING, RATE, 2, "fast", mclp=None), mixture(3.0)
    burst = 3 * torch.sin(0.05 * torch.arange(1000) + 6 * torch.rand(6, 1))
    damaged[:, 8000:9000] = 1.5 * damaged.abs().max() * burst.clamp(-1, 1)
    masks = torch.rand(2, *separator.stft(damaged).shape[-2:])
    other = masks.clone()
    other[..., 33:37] = 1 - other[..., 33:37]  # the burst's frames
    with pytest.warns(InputWarning, match="clipped"):
        assert error_db(*(separator(damaged, masks=given).linear_sources for given in (masks, other))) < -70


def test_a_talker_next_to_a_wide_array_does_not_discredit_it():
    line, hz = MicArray.linear(6, 0.05).positions.float(), torch.linspace(200, 6000, 90)
    direction = to_vectors(torch.tensor([70.0]), torch.zeros(1))
    phases = -2 * torch.pi * hz[:, None] * (line - 0.2 * direction).norm(dim=1) / 343
    arrivals = Arrivals(torch.polar(torch.ones(1), phases)[:, None], torch.ones(90, 1, 1), None, None)
    assert geometry_agreement(arrivals, line, delay_table(hz), direction, direction) > 0.9
    assert geometry_agreement(arrivals, line[[0, 3, 1, 4, 2, 5]], delay_table(hz), direction, direction) < 0.5


def test_loud_noise_does_not_pass_for_wrapped_samples():
    for noise in (torch.randn(2, RATE), torch.rand(2, RATE) * 2 - 1, torch.sin(torch.arange(RATE) * 3.0)[None]):
        assert torch.equal(unwrap(noise, RATE), noise)


def test_a_slightly_wrong_geometry_cuts_no_holes(hear):
    one = mixture(3.0, (60.0,))
    wrong = MicArray(1.08 * RING.positions + 0.003 * torch.nn.functional.normalize(torch.randn(6, 3), dim=1))
    heard = hear(one, wrong)
    right, found = (
        torch.fft.rfft(x[0]).abs().square()[:24000].view(32, -1).sum(1) for x in (hear(one).tracks, heard.tracks)
    )
    assert (10 * (found / right).log10()).abs().max() < 2 and not heard.said


def b_format(waveform):
    """The sum and the integrated differences of a small array, as an ambisonic converter makes them."""
    mixed = torch.fft.rfft(torch.tensor([[1.0, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]) @ waveform)
    mixed[1:] *= 3000 / (200 + 1j * torch.linspace(0, RATE / 2, mixed.shape[-1]))
    return torch.fft.irfft(mixed)


TETRAHEDRON = MicArray(0.02 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]))
WRONG = {
    "shuffled": (RING, lambda x: x[[0, 3, 1, 4, 2, 5]], RING),
    "another device": (RING, lambda x: x, MicArray.linear(6, 0.04)),
    "B-format": (TETRAHEDRON, b_format, TETRAHEDRON),
}


@pytest.mark.parametrize("kind", WRONG)
def test_a_wrong_array_gets_a_warning_and_costs_nothing(kind, hear):
    true, change, given = WRONG[kind]
    room = scene(4.0, array=true)
    waveform = change(torch.tensor(room.mixture))
    heard = hear(waveform, given)
    assert len(heard.said) == 1 and "geometry" in heard.said[0]
    without = hear(waveform, None)
    assert heard.count == without.count and sdr(heard.tracks, room) > sdr(without.tracks, room) - 1 > 5


@pytest.mark.parametrize("known", [True, False], ids=["array", "none"])
def test_as_many_talkers_as_microphones(known, hear, data):
    three, channels = Scene.load(data / "scenes/hard/three_talkers"), [0, 3, 5]
    heard = hear(three.mixture[channels], MicArray(three.array.positions[channels]) if known else None)
    assert heard.count == 3 and sdr(heard.tracks, three) > 5 and not heard.said
    assert not known or azimuth_error(heard.azimuths.sort()[0], sorted(three.azimuth_deg)) < 6


@pytest.mark.parametrize(
    ("argument", "value"), [("masks", 1.5), ("masks", -0.1), ("masks", np.nan), ("weights", -1), ("weights", np.inf)]
)
def test_bad_masks_and_weights_are_refused(argument, value):
    separator = Separator(RING, RATE, 1, "fast")
    points = torch.rand(1, *separator.stft(mixture()).shape[-2:])
    points[0, 9, 9] = value
    with pytest.raises(InputError, match=f"{argument} must"):
        separator(mixture(), **{argument: points})
