"""Compressed files are read whole, and on their container's clock."""

import io
from fractions import Fraction
from itertools import zip_longest

import av
import numpy as np
import pytest
import soundfile

from tests.helpers import RATE, error_db, mixture, write_audio
from torchsep import InputError, process_files
from torchsep.io.audio import media_file, recording
from torchsep.io.audio.media_file import MediaFile
from torchsep.io.audio.recording import Audio, open_audio
from torchsep.pipeline import windows

SOUND = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 2 * RATE)).astype(np.float32)
TONES_HZ = [200, 400, 600, 80, 1000, 1200]


def read(path):
    audio = Audio([open_audio(path)], [None])
    waveform = np.concatenate(list(audio.blocks(5000)), 1)
    assert waveform.shape[1] == audio.samples
    return waveform, audio.warnings


def encoded(kind, waveform=SOUND):
    soundfile.write(file := io.BytesIO(), waveform.T, RATE, format=kind)
    return file.getvalue()


def write(path, codec, waveform=SOUND, rate=RATE, layout="stereo", change=lambda packets: packets, **options):
    with av.open(str(path), "w", options=options) as container:
        container.metadata["title"] = "cafX"
        stream = container.add_stream(codec, rate, layout=layout)
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(waveform), "fltp", layout)
        frame.sample_rate, frame.pts, frame.time_base = rate, 0, Fraction(1, rate)
        container.mux(change([*stream.encode(frame), *stream.encode()]))
    return path


@pytest.mark.parametrize("kind", ["MP3", "OGG"])
def test_joined_files_are_read_to_the_end_or_refused(kind, tmp_path, monkeypatch):
    (path := tmp_path / "joined").write_bytes(2 * encoded(kind))
    assert read(path)[0].shape[1] / RATE == pytest.approx(4, abs=0.2)
    monkeypatch.setattr(recording, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"torchsep\[media\]"):
        open_audio(path)
    path.write_bytes(encoded(kind))
    assert read(path)[0].shape == SOUND.shape


def test_an_mp3_without_its_index_is_read_to_the_end(tmp_path):
    whole = encoded("MP3", np.concatenate([SOUND[:, :RATE], np.tile(SOUND, 4) * 1e-4], 1))
    (path := tmp_path / "a.mp3").write_bytes(whole[whole.index(whole[:2], 100) :])
    assert read(path)[0].shape[1] / RATE == pytest.approx(9, abs=0.2)


@pytest.mark.parametrize(("name", "codec"), [("a.caf", "alac"), ("a.oga", "flac"), ("a.avi", "pcm_s16le")])
def test_lossless_containers_give_every_sample_whatever_their_tags(name, codec, tmp_path):
    path = write(tmp_path / name, codec)
    if name == "a.avi":
        path.write_bytes(path.read_bytes().replace(b"cafX", b"caf\xe9"))
    assert error_db(read(path)[0], SOUND) < -70


def test_a_tag_may_come_before_raw_aac(tmp_path):
    path = write(tmp_path / "a.aac", "aac", write_id3v2="1")
    assert path.read_bytes().startswith(b"ID3") and read(path)[0].shape[1] >= SOUND.shape[1]


@pytest.mark.parametrize("lost", [slice(0, 4), slice(6, 10)], ids=["starts late", "dropout"])
def test_silence_stands_in_for_lost_packets(lost, tmp_path):
    path = write(tmp_path / "a.mka", "flac", change=lambda packets: packets[: lost.start] + packets[lost.stop :])
    waveform, (warning,) = read(path)
    assert "silence stands in" in warning and error_db(waveform[:, -RATE // 2 :], SOUND[:, -RATE // 2 :]) < -70
    assert waveform.shape[1] == pytest.approx(SOUND.shape[1], abs=RATE / 1000)


def test_a_damaged_packet_costs_only_itself(tmp_path):
    whole = read(path := write(tmp_path / "a.m4a", "aac"))[0]
    with av.open(str(path)) as container:
        start = list(container.demux())[8].pos
    content = path.read_bytes()
    path.write_bytes(content[:start] + b"\xff" * 64 + content[start + 64 :])
    waveform, (warning,) = read(path)
    assert waveform.shape == whole.shape and "at 0.4" in warning and error_db(waveform[:, RATE:], whole[:, RATE:]) < -10


def test_six_channels_come_in_one_order(tmp_path):
    tones = 0.3 * np.sin(2 * np.pi * np.outer(TONES_HZ, np.arange(24000)) / 48000).astype(np.float32)
    paths = [write(tmp_path / name, "libopus", tones, 48000, "5.1") for name in ("a.opus", "a.webm")]
    for path in (*paths, write_audio(tmp_path / "as given.ogg", tones, 48000, "VORBIS")):
        assert (2 * np.abs(np.fft.rfft(read(path)[0], 24000)).argmax(1))[:5].tolist() == TONES_HZ[:5]


def test_a_shortened_sphere_file_names_its_converter(tmp_path):
    fields = (
        "channel_count -i 2\nsample_rate -i 8000\nsample_n_bytes -i 2\nsample_coding -s26 pcm,embedded-shorten-v2.00"
    )
    (path := tmp_path / "a.sph").write_bytes(f"NIST_1A\n   1024\n{fields}\nend_head\n".ljust(1024).encode() + b"ajkg")
    with pytest.raises(InputError, match="sph2pipe"):
        open_audio(path)


def test_a_surprise_in_one_file_ends_no_run(tmp_path, monkeypatch):
    for name in ("good", "odd"):
        write_audio(tmp_path / f"in/{name}.wav", mixture()[:2, :4000])
    monkeypatch.setattr(
        recording, "open_audio", lambda path, *rest: open_audio(path, *rest) if "good" in path.name else 1 / 0
    )
    results = []
    process_files(tmp_path / "in", tmp_path / "out", command="dereverb", preset="fast", on_result=results.append)
    assert {result.name: result.status for result in results} == {"good": "done", "odd": "failed"}


@pytest.mark.parametrize("codec", ["aac", "ac3"])
def test_a_raw_stream_begins_with_its_first_sample_whatever_its_clock_says(codec, tmp_path, monkeypatch):
    path, frames = write(tmp_path / f"a.{codec}", codec, rate=44100), MediaFile._frames
    with av.open(str(path)) as container:
        decoded = np.concatenate([frame.to_ndarray() for frame in container.decode(audio=0)], 1)

    def late(*arguments):
        for frame, follows_damage in frames(*arguments):
            frame.pts += round(1.4 / frame.time_base)
            yield frame, follows_damage

    for clock in (frames, late):
        monkeypatch.setattr(MediaFile, "_frames", clock)
        waveform, warnings = read(path)
        assert np.array_equal(waveform, decoded) and not warnings


def write_streams(path, codec, sounds, languages=()):
    with av.open(str(path), "w") as container:
        packets, streams = [], []
        if path.suffix == ".mxf":  # which must begin with a picture
            video = container.add_stream("mpeg2video", 25, width=64, height=64)
        for sound, language in zip_longest(sounds, languages):
            streams.append(stream := container.add_stream(codec, 48000, layout=["mono", "stereo"][len(sound) - 1]))
            stream.metadata.update({"language": language} if language else {})
        if path.suffix == ".mxf":
            pictures = [av.VideoFrame(64, 64, "yuv420p") for _ in range(sounds[0].shape[1] * 25 // 48000)]
            packets += [packet for picture in (*pictures, None) for packet in video.encode(picture)]
        for stream, sound in zip(streams, sounds, strict=True):
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(sound), "fltp", stream.layout.name)
            frame.sample_rate, frame.pts, frame.time_base = 48000, 0, Fraction(1, 48000)
            packets += [*stream.encode(frame), *stream.encode()]
        container.mux(packets)
    return path


@pytest.mark.parametrize("name", ["a.mov", "a.mka", "a.mxf"])
def test_a_mono_stream_for_each_microphone_gives_a_channel_for_each(name, tmp_path):
    sound = SOUND.reshape(4, -1)[:, :15360]
    waveform, warnings = read(write_streams(tmp_path / name, "pcm_s16le", sound[:, None], ["eng"] * 4))
    assert error_db(waveform, sound) < -70 and not warnings


def test_a_stream_that_ends_early_cuts_no_other(tmp_path):
    waveform = read(write_streams(tmp_path / "a.mka", "pcm_s16le", [SOUND[:1, :7000], SOUND[1:]]))[0]
    assert error_db(waveform[1], SOUND[1]) < -70 and waveform[0, :7000].any() and not waveform[0, 7000:].any()


@pytest.mark.parametrize(
    ("sounds", "languages"),
    [([SOUND, -SOUND], ()), ([SOUND, SOUND[:1]], ()), ([SOUND[:1], SOUND[1:]], ("eng", "deu"))],
    ids=["two mixes", "a mix and a commentary", "two languages in mono"],
)
def test_of_several_mixes_the_first_is_read(sounds, languages, tmp_path):
    waveform, (warning,) = read(write_streams(tmp_path / "a.mka", "pcm_s16le", sounds, languages))
    assert waveform.shape == sounds[0].shape and error_db(waveform, sounds[0]) < -70 and "only the first" in warning


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.ogg", "a.mp3", "a.mka"])
def test_reading_from_a_sample_on_gives_the_rest_of_the_whole(name, tmp_path):
    path = write(tmp_path / name, "flac") if name == "a.mka" else write_audio(tmp_path / name, SOUND, subtype=None)
    rest = np.concatenate(list(open_audio(path).blocks(5000, 12345)), 1)
    assert error_db(rest, read(path)[0][:, 12345:]) < -100 and not list(open_audio(path).blocks(5000, 10**6))


def test_a_long_container_is_decoded_once_for_each_pass_and_not_to_open_it(tmp_path, monkeypatch):
    assert media_file.OPENING_S > windows.LONGEST_CLIP_S
    monkeypatch.setattr(media_file, "OPENING_S", 0.5)
    monkeypatch.setattr(windows, "LONGEST_CLIP_S", 0.25)
    path, frames, ends = write(tmp_path / "a.m4a", "aac"), MediaFile._frames, []

    def watched(file):
        yield from frames(file)
        ends.append(file)

    monkeypatch.setattr(MediaFile, "_frames", watched)
    (done,) = process_files(path, tmp_path / "out", command="dereverb", on_progress=lambda *_: None)
    assert len(ends) <= 2 and done.result["num_samples"] == open_audio(path).samples
