"""Channels that were recorded late, early or by another clock."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.faults import recorded, two_devices
from tests.helpers import RATE, RING, azimuth_error, error_db, mixture, read_result, scene, sdr, write_audio
from torchsep import Dereverberator, InputWarning, MicArray
from torchsep.channels.offsets import retime
from torchsep.pipeline.recording import Recording
from torchsep.pipeline.windows import blocks_of


def reported(text):
    milliseconds, side = re.search(r"([\d.]+) ms (late|early)", text).groups()
    ppm, pace = clock.groups() if (clock := re.search(r"([\d.]+) ppm (fast|slow)", text)) else (0, "fast")
    return float(milliseconds) / (1000 if side == "late" else -1000), float(ppm) * (1 if pace == "fast" else -1)


@pytest.mark.parametrize(("delay_s", "ppm"), [(-0.05, 60), (0.5, -200), (0, 50)])
def test_a_second_device_is_aligned_and_reported(delay_s, ppm, hear):
    room = scene(6.0)
    heard = hear(two_devices(torch.tensor(room.mixture), delay_s, ppm), None)
    (said,) = heard.said
    assert said.startswith("channels 3, 4, 5 are out of step with channel 0")
    assert reported(said) == (pytest.approx(delay_s, abs=5e-4), pytest.approx(ppm, abs=4))
    shared = replace(room, references=room.references[:, : 5 * RATE])  # a late device misses the end
    found, in_step = (sdr(x.tracks[:, : 5 * RATE], shared) for x in (heard, hear(room.mixture, None)))
    assert heard.count == 2 and found > max(12, in_step - 5)


def test_delayed_channels_of_an_array_are_aligned(hear):
    room, delays_s = scene(4.0), (0, 0.012, 0, -0.007, 0, 0)
    heard = hear(torch.cat([recorded(row[None], s) for row, s in zip(mixture(4.0), delays_s, strict=True)]))
    assert sum("out of step" in text for text in heard.said) == 2
    assert heard.count == 2 and sdr(heard.tracks, room) > sdr(hear(room.mixture).tracks, room) - 1.5
    assert any("geometry" in text for text in heard.said) or azimuth_error(heard.azimuths.sort()[0]) < 10


def test_dereverberation_aligns_with_the_first_channel():
    one, dereverberator = scene(4.0, (60.0,), t60_s=0.5), Dereverberator(RATE, "fast")
    with pytest.warns(InputWarning, match="out of step"):
        dry = dereverberator(two_devices(torch.tensor(one.mixture), -0.05, 100))
    expected = dereverberator(one.mixture)
    assert error_db(dry[0], expected[0]) < -12 and sdr(dry[4:5], one) > sdr(expected[4:5], one) - 2


@pytest.mark.parametrize("array", [RING, None], ids=["array", "none"])
def test_the_sounds_own_delays_are_left_alone(array, hear):
    wide = MicArray.linear(6, 0.15)
    assert not hear(mixture(3.0, (10.0,), wide), array and wide).said


@pytest.mark.parametrize("t60_s", [0, 0.3])
@pytest.mark.filterwarnings("error::torchsep.InputWarning")
def test_a_walk_does_not_pass_for_a_drift(t60_s):
    walk = torch.cat([mixture(0.6, (float(azimuth),), seed=azimuth, t60_s=t60_s) for azimuth in range(0, 90, 9)], -1)
    assert Dereverberator(RATE, "fast")(walk).shape == walk.shape


def test_a_long_file_is_dereverberated_in_step(in_blocks, cli, tmp_path):
    one = scene(6.0, (60.0,), t60_s=0.5)
    path = write_audio(tmp_path / "talk.wav", two_devices(torch.tensor(one.mixture), 0.2, -80))
    assert "out of step" in cli("dereverb", path, "--preset", "fast", "-o", "out").err
    dry = read_result("out/talk")[1]
    assert dry.shape == one.mixture.shape and sdr(dry[4:5], one) > sdr(one.mixture[4:5], one) + 2


def test_an_hours_drift_is_followed_to_the_end():
    rate, ppm = 4000, 187.3
    time = torch.arange(3600 * rate, dtype=torch.float64)
    sound = torch.nn.functional.avg_pool1d(torch.randn(1, len(time) + 3), 4, 1)[0]
    late = np.interp((time - 0.3 * rate) / (1 + ppm / 1e6), time, sound, left=0)
    waveform = torch.stack([sound, torch.from_numpy(late).float()])
    pipeline = Dereverberator(rate, "fast")
    pipeline.mclp = None
    steps = list(Recording(pipeline, blocks_of(waveform)).dry_steps())
    assert "300.0 ms late, with a clock 187.3 ppm fast" in steps[-1].findings[0].message(None)
    aligned = torch.cat([step.tracks for step in steps], -1)
    assert aligned.shape == waveform.shape
    assert error_db(aligned[1, -20 * rate : -2 * rate], aligned[0, -20 * rate : -2 * rate]) < -12


def test_retiming_reads_between_samples():
    def tone(time):
        return torch.sin(2 * torch.pi * 0.37 * time)

    time = torch.arange(4000, dtype=torch.float64)
    first, drift = np.array([100.3, 50]), np.array([2e-4, 0])
    read = retime(tone(time).expand(2, -1), first, drift, 3000)
    assert error_db(read[0], tone(100.3 + 1.0002 * time[:3000])) < -60 and error_db(read[1], tone(time[50:3050])) < -200


@pytest.mark.parametrize("first", [-90, -90.5, 70, 70.5])
def test_retiming_reads_zeros_beyond_the_ends(first):
    assert retime(torch.ones(1, 40), np.array([first]), np.zeros(1), 40).abs().max() < 1e-6
