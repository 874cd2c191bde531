"""A reference microphone that the caller fixes gives every track its timing and level."""

import pytest
import torch

from tests.faults import two_devices
from tests.helpers import RATE, RING, RING_OPTION, mixture, read_result, write_audio
from torchsep import InputError, InputWarning, MicArray, Separator


def lag(track, channel):
    """Of the track behind the channel, in samples, by GCC-PHAT."""
    cross = torch.fft.rfft(track) * torch.fft.rfft(channel).conj()
    return (int(torch.fft.irfft(cross.sgn()).argmax()) + len(track) // 2) % len(track) - len(track) // 2


@pytest.mark.parametrize(("array", "preset"), [(RING, "fast"), (RING, "quality"), (RING, "paper"), (None, "fast")])
def test_a_track_is_the_talker_as_that_microphone_hears_it(array, preset, hastened_paper):
    waveform = mixture(3.0, (60.0,)) * torch.tensor([1, 1.3, 1, 1, 0.7, 1]).unsqueeze(-1)
    separator, levels = Separator(array, RATE, 1, preset), []
    for channel in (1, 4):  # toward the talker, and away
        result = separator(waveform, reference_channel=channel)
        assert result.reference_channel.tolist() == [channel]
        assert lag(result.linear_sources[0], waveform[channel]) == 0 != lag(result.sources[0], waveform[5 - channel])
        levels.append(result.linear_sources.norm())
    assert levels[0] / levels[1] == pytest.approx(1.3 / 0.7, rel=0.2)


def test_the_field_names_the_waveforms_own_channels(hastened_paper):
    batch = torch.cat([torch.zeros(2, 2, 2 * RATE), torch.stack([mixture(), mixture(2.0, (100.0,))])], 1)
    separator = Separator(MicArray(RING.positions, channels=range(2, 8)), RATE, preset="fast")
    chosen = separator(batch).reference_channel
    assert chosen.shape == (2, 2) and chosen.dtype == torch.int64 and chosen.min() >= 2
    assert separator(batch, reference_channel=7).reference_channel.tolist() == [[7, 7], [7, 7]]
    assert Separator(RING, RATE, 2, "paper")(mixture()).reference_channel.tolist() == [-1, -1]
    for wrong in (0, 8, -1, 2.0):
        with pytest.raises(InputError, match=r"one of the microphones, \[2, 3, 4, 5, 6, 7\]"):
            separator(batch, reference_channel=wrong)


def test_a_dead_reference_costs_no_talker():
    waveform = mixture() * (torch.arange(6) != 3).unsqueeze(-1)
    with pytest.warns(InputWarning) as said:
        result = Separator(RING, RATE, 2, "fast")(waveform, reference_channel=3)
    assert result.sources.any(-1).all() and 3 not in result.reference_channel
    assert f"channel 3 holds no usable sound, so channel {result.reference_channel[0]} stands in" in str(
        said[-1].message
    )


@pytest.mark.parametrize("way", ["whole", "in_blocks"])
def test_the_command_keeps_a_late_channels_timing(way, request, cli, tmp_path):
    if way == "in_blocks":
        request.getfixturevalue(way)
    waveform = two_devices(mixture(6.0, (60.0,)), 0.05, 0)
    write_audio(tmp_path / "talk.wav", torch.cat([torch.zeros(1, 6 * RATE), waveform]))
    options = "talk.wav", *RING_OPTION, "--channels", "1-6", "--preset", "fast", "-o", "out"
    cli("separate", *options, "--reference-channel", 5)
    result, tracks = read_result("out/talk")
    assert result["reference_channel"] == result["sources"][0]["reference_channel"] == 5
    assert lag(tracks[0], waveform[4]) == 0
    assert "other settings" in cli("separate", *options, status=1).err
    assert "one of the microphones" in cli("separate", *options, "--reference-channel", 0, status=1).err
