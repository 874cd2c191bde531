"""Recordings whose microphones' positions are unknown."""

import pytest
import torch
from torch.nn.functional import pad

from tests.helpers import (
    EXACT_DB,
    RATE,
    error_db,
    exact_mixture,
    lone_talker,
    mixture,
    read_result,
    scene,
    sdr,
    write_audio,
)
from torchsep import InputError, InputWarning, Localizer, MicArray, Separator, TrackingSeparator, collate
from torchsep.pipeline import talkers

PAIR = MicArray.linear(2, 0.15)


def test_tracks_are_as_good_as_with_the_array(hear):
    room = scene(5.0)
    heard = hear(room.mixture, None)
    assert heard.count == 2 and heard.azimuths.isnan().all() and not heard.said
    assert sdr(heard.tracks, room) > sdr(hear(room.mixture).tracks, room) - 1.5


@pytest.mark.parametrize("order", [(60.0, 200.0), (200.0, 60.0)])
def test_tracks_come_in_order_of_first_speaking(order, hear):
    # Two voices, since one voice that goes on from another place is one person.
    first, second = (lone_talker(3.0, azimuth, pitch_hz) for azimuth, pitch_hz in zip(order, (115, 205), strict=True))
    tracks = hear(pad(first, (0, 2 * RATE)) + pad(second, (2 * RATE, 0)), None).tracks
    early, late = tracks[:, : 2 * RATE].norm(dim=1), tracks[:, -3 * RATE // 2 :].norm(dim=1)
    assert early[0] > 3 * early[1] and late[1] > 3 * late[0]


@pytest.mark.parametrize("array", [PAIR, None], ids=["array", "none"])
def test_stereo_gives_both_talkers(array, hear):
    room = scene(5.0, (50.0, 120.0), PAIR)
    heard = hear(room.mixture, array)
    assert heard.count == 2 and sdr(heard.tracks, room) > 6 and not heard.said


@pytest.mark.parametrize("hear", ["fast", "quality", "one block"], indirect=True)
def test_more_talkers_than_microphones_get_tracks_and_a_notice(hear):
    room = scene(8.0, (30.0, 90.0, 150.0), PAIR, t60_s=0.15)
    heard = hear(room.mixture, None)
    assert heard.count == 3 and len(heard.said) == 1 and "more talkers than microphones" in heard.said[0]
    assert sdr(heard.tracks, room) > sdr(room.mixture, room) + 5


def test_a_count_that_hits_the_limit_says_so(monkeypatch):
    monkeypatch.setattr(talkers, "MAX_COUNTED_SOURCES", 2)
    with pytest.warns(InputWarning, match="the count stops at 2"):
        Separator(None, RATE, preset="fast")(mixture(5.0))


@pytest.mark.parametrize("right", [1, 0])
def test_mono_on_two_channels_is_named_and_keeps_the_voice(right, hear):
    one = scene(3.0, (60.0,))
    heard = hear(one.mixture[:1] * [[1], [right]], None)
    assert (
        heard.count == 1 and "just one signal" in heard.said[-1] and sdr(heard.tracks, one) > sdr(one.mixture[:1], one)
    )


def test_the_clearest_microphone_is_the_reference_and_is_named(cli, tmp_path):
    waveform = mixture(3.0)
    waveform += 0.3 * waveform.std() * torch.randn_like(waveform) * (torch.arange(6) != 4)[:, None]
    path = write_audio(tmp_path / "talk.wav", waveform)
    cli("separate", path, "--channels", "1-5", "--preset", "fast", "--report", "-o", "out")
    result, tracks = read_result("out/talk")
    assert result["reference_channel"] == 4 and len(tracks) == 2
    assert all(source["azimuth_deg"] is source["elevation_deg"] is None for source in result["sources"])
    assert "nan" not in (tmp_path / "out/talk/report.html").read_text().split("base64")[0].lower()


def test_a_corpus_may_mix_devices(cli, tmp_path):
    rooms = {"ring": scene(5.0), "stereo": scene(5.0, (50.0, 120.0), PAIR)}
    (tmp_path / "wav.scp").write_text(
        "".join(f"{name} {write_audio(tmp_path / f'{name}.wav', room.mixture)}\n" for name, room in rooms.items())
    )
    cli("separate", "wav.scp", "--preset", "fast", "-o", "out")
    assert all(sdr(read_result(f"out/{name}")[1], room) > 6 for name, room in rooms.items())


def test_a_batch_gives_each_item_what_it_gives_alone_and_gradients(device):
    items = [exact_mixture(3.0)[:, :40001], exact_mixture(3.0, (100.0,)), torch.zeros(6, 900).double()]
    batch, lengths = collate(items)
    separator, batch = Separator(None, RATE, 2).to(device), batch.to(device).requires_grad_()
    result = separator(batch, lengths)
    assert result.num_sources.tolist() == [2, 1, 0] and result.azimuth_deg.isnan().all()
    assert error_db(result.sources[0, :, :40001].detach(), separator(items[0].to(device)).sources) < EXACT_DB
    result.sources.square().sum().backward()
    assert batch.grad.isfinite().all() and batch.grad[0].any()


def test_what_needs_an_array_says_so(cli, recording):
    for call in (
        lambda: Separator(None, RATE, preset="paper"),
        lambda: Separator(None, RATE)(mixture(), azimuth_deg=[60]),
        lambda: Localizer(None, RATE),
    ):
        with pytest.raises(InputError, match="needs an array"):
            call()
    for options in (["--azimuth", 60], ["--preset", "paper"]):
        assert "needs an array" in cli("separate", recording, *options, "-o", "out", status=1).err
    assert "--array" in cli("locate", recording, status=2).err


def test_tracking_needs_no_array(cli, tmp_path):
    result = TrackingSeparator(None, RATE, preset="fast")(mixture(5.0))
    assert result.num_sources == 2 and result.azimuth_deg.isnan().all() and sdr(result.sources, scene(5.0)) > 7
    cli(
        "separate",
        write_audio(tmp_path / "talk.wav", mixture(3.0)),
        "--track",
        "--preset",
        "fast",
        "--report",
        "-o",
        "out",
    )
    assert [source["track"][0]["azimuth_deg"] for source in read_result("out/talk")[0]["sources"]] == [None, None]


def test_a_long_loop_has_the_talkers_of_its_clip_at_the_command_line(cli, tmp_path):
    cli(
        "separate", write_audio(tmp_path / "loop.wav", mixture(4.0)[::2].repeat(1, 11)), "--preset", "fast", "-o", "out"
    )
    assert read_result("out/loop")[0]["num_sources"] == 2
