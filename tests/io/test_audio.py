import math
import os
import struct

import av
import numpy as np
import pytest
import soundfile
import torch

from tests.helpers import FAST, RATE, error_db, mixture, read_result, scene, sdr, write_audio
from torchsep import InputError, process_files
from torchsep.io.audio import writing
from torchsep.io.audio.audio_file import AudioFile
from torchsep.io.audio.recording import Part, Recording, open_audio, open_recording, read_audio
from torchsep.io.audio.resampling import resample, resample_blocks

FORMATS = [
    ("a.wav", "PCM_U8", {}, -20),
    ("a.WAV", "PCM_16", {}, -60),
    ("caf\u00e9 au lait.wav", "PCM_24", {"format": "WAVEX"}, -100),
    ("a.wav", "PCM_32", {"endian": "BIG"}, -100),
    ("a.wav", "DOUBLE", {"format": "RF64"}, -100),
    ("a.flac", "PCM_24", {}, -100),
    ("a.sph", "PCM_16", {"format": "NIST"}, -60),
    ("a.ogg", "VORBIS", {"compression_level": 0.0}, -20),
]


@pytest.mark.parametrize(("name", "subtype", "settings", "limit_db"), FORMATS)
def test_formats_give_the_same_audio_and_result(name, subtype, settings, limit_db, cli, tmp_path):
    path = write_audio(tmp_path / name, scene().mixture, RATE, subtype, **settings)
    assert error_db(read_audio(path)[0], scene().mixture) < limit_db
    assert not cli("separate", path, *FAST, "-o", "out").err
    assert sdr(read_result(f"out/{path.stem}")[1]) > 9


@pytest.mark.parametrize(
    ("name", "kind"), [("a.wav", "WAV"), ("a.wav", "RF64"), ("a.flac", "FLAC"), ("a.sph", "NIST"), ("a.aiff", "AIFF")]
)
def test_a_truncated_file_gets_a_warning_with_both_lengths(name, kind, cli, tmp_path):
    path = write_audio(tmp_path / name, scene().mixture, RATE, "PCM_16", format=kind)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    said = cli("separate", path, *FAST, "-o", "out").err
    kept = read_result("out/a")[1].shape[-1]
    assert 16000 <= kept < 22000 and "gives 32000 samples" in said and f"holds {kept}" in said


TAGS = [b"", b"LIST\x05\0\0\0INFOx\0id3 \x02\0\0\0ab", b"TAG" + bytes(125)]


@pytest.mark.parametrize("tags", TAGS, ids=["bare", "chunks", "ID3"])
@pytest.mark.parametrize("declared", [0, 1800, 32000 * 18, 0x7FFFF000, 0xFFFFFFFF])
def test_a_wav_is_read_to_the_end_of_its_audio_whatever_its_header_says(declared, tags, tmp_path):
    path = write_audio(tmp_path / "a.wav", scene().mixture, subtype="PCM_24", format="WAVEX")
    expected, data = read_audio(path)[0], bytearray(path.read_bytes())
    struct.pack_into("<I", data, data.index(b"data") + 4, declared)
    struct.pack_into("<I", data, 4, min(declared + 72, 0xFFFFFFFF))
    path.write_bytes(data + tags)
    assert np.array_equal(read_audio(path)[0], expected)
    assert ["more than its header says" in text for text in AudioFile(path).warnings] == [True] * (declared < 2000)


@pytest.mark.parametrize("settings", [{"format": "RF64"}, {"endian": "BIG"}])
def test_other_kinds_of_wav_are_read_past_their_header_too(settings, tmp_path):
    path = write_audio(tmp_path / "a.wav", scene().mixture, subtype="PCM_16", **settings)
    expected, data = read_audio(path)[0], path.read_bytes()
    path.write_bytes(data + data[-12000:])
    assert np.array_equal(read_audio(path)[0], np.concatenate([expected, expected[:, -1000:]], 1))


def test_wav_files_that_were_joined_by_cat_are_not_cut_in_silence(tmp_path):
    path = write_audio(tmp_path / "a.wav", scene().mixture, subtype="PCM_16")
    path.write_bytes(path.read_bytes() * 2)
    with pytest.raises(InputError, match="cannot read"):
        read_audio(path)


@pytest.mark.parametrize("declared", [4000, 0x7FFFF000, 0xFFFFFFFF])
def test_a_wav_past_4_gib_is_whole(declared, tmp_path):
    path, size = write_audio(tmp_path / "a.wav", np.zeros((2, 10)), subtype="PCM_16"), 2**32 + 4000
    with path.open("r+b") as file:
        file.seek(40)
        file.write(struct.pack("<I", declared))
        file.seek(44 + size - 4)  # the file system stores nothing for the gap
        file.write(b"\1\2\3\4" + TAGS[1])
    assert AudioFile(path).samples == size // 4 and "more than its header" in AudioFile(path).warnings[0]


def write_media(path, waveform, codec):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, RATE, layout="stereo")
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(waveform), "fltp", "stereo")
        frame.sample_rate, frame.pts = RATE, 0
        container.mux([*stream.encode(frame), *stream.encode()])
    return path


@pytest.mark.parametrize(
    ("name", "codec", "limit_db"), [("a.m4a", "alac", -70), ("a.mp4", "aac", -12), ("a.mka", "flac", -70)]
)
def test_containers_are_read_through_pyav(name, codec, limit_db, tmp_path):
    stereo = scene().mixture[[0, 3]]
    waveform, rate = read_audio(write_media(tmp_path / name, stereo, codec))
    assert rate == RATE and error_db(waveform[:, :32000], stereo) < limit_db


def test_what_a_folder_holds_is_read_or_listed_with_its_conversion(cli, tmp_path, monkeypatch):
    write_audio(tmp_path / "in/a.wav", mixture()[:2, :4000])
    write_media(tmp_path / "in/a.m4a", scene().mixture[:2, :4000], "alac")
    (tmp_path / "in/b c.raw").write_bytes(bytes(range(256)))
    said = cli("dereverb", "in", "--preset", "fast", "-o", "out").err
    assert "2 done, 0 done before, 0 failed, 1 skipped" in said and f"-ac CHANNELS -i '{tmp_path}/in/b c.raw'" in said
    assert read_result("out/a")[0]["input"][0].endswith("a.wav")
    monkeypatch.setattr("torchsep.io.audio.recording.find_spec", lambda _: None)
    assert "2 skipped" in (said := cli("dereverb", "in", "--preset", "fast", "-o", "bare").err) and "[media]" in said
    assert "[media]" in cli("dereverb", "in/a.m4a", "-o", "named", status=1).err


@pytest.mark.parametrize("kind", ["text", "empty", "missing", "pipe", "slow"])
def test_what_cannot_be_read_is_named(kind, cli, tmp_path):
    path = tmp_path / "[bold]odd\x1b.wav"
    make = {
        "text": lambda: path.write_text("not audio " * 99),
        "empty": path.touch,
        "pipe": lambda: os.mkfifo(path),
        "slow": lambda: write_audio(path, scene().mixture, 100),
    }
    make.get(kind, lambda: None)()
    said = cli("separate", path, *FAST, "-o", "out", status=1).err
    assert "[bold]odd\\x1b.wav" in said and said.count("\n") == 1 and not (tmp_path / "out").exists()


@pytest.mark.parametrize("rate", [8000, 22050, 44100, 48000])
def test_any_rate_works_and_another_can_be_asked_for(rate, cli, tmp_path):
    path = write_audio(tmp_path / "a.wav", resample(mixture(), RATE, rate), rate)
    cli("separate", path, *FAST, "-o", "own")
    cli("separate", path, *FAST, "--sample-rate", RATE, "-o", "asked")
    (own, tracks), (asked, resampled) = read_result("own/a"), read_result("asked/a")
    assert (own["sample_rate"], tracks.shape[-1], asked["sample_rate"]) == (rate, 2 * rate, RATE)
    assert sdr(resample(tracks, rate, RATE)) > 8 and sdr(resampled) > 8


@pytest.mark.parametrize("rates", [(48000, 16000), (44100, 16000), (8000, 22050), (44101, 16000), (384000, 4000)])
@pytest.mark.parametrize("samples", [1, 20011])
def test_resampling_in_blocks_equals_resampling_at_once(samples, rates):
    waveform = torch.randn(128, samples)
    joined = torch.cat(list(resample_blocks(waveform.split(700, -1), *rates)), -1)
    assert joined.shape == (128, math.ceil(samples * rates[1] / rates[0]))
    torch.testing.assert_close(joined, resample(waveform, *rates))


@pytest.mark.parametrize("level", [1e-6, 1, 2**31])
def test_resampling_keeps_a_tone_in_time_and_lets_no_alias_through(level):
    def tone(hz, rate):
        return level * torch.sin(2 * math.pi * hz / rate * torch.arange(rate).double()).float()

    resampled = resample(tone(3000, 44100) + tone(8500, 44100), 44100, RATE)
    assert error_db(resampled[500:-500], tone(3000, RATE)[500:-500]) < -80


def test_a_file_for_each_microphone_is_merged_in_natural_order(cli, tmp_path):
    channels = torch.randn(10, 900) * torch.arange(1, 11)[:, None]
    paths = sorted(write_audio(tmp_path / f"take_{k + 1}.wav", row[: 900 - k]) for k, row in enumerate(channels))
    cli("dereverb", *paths, "-o", "out")
    dry = read_result("out/take")[1]
    assert dry.shape == (10, 900) and error_db(dry[:, :891], channels[:, :891]) < -20
    cli("dereverb", *paths[:2], "--no-merge", "-o", "each")
    assert (tmp_path / "each/take_10/dry.wav").exists()
    write_audio(tmp_path / "take_2.wav", channels[1], 8000)
    said = cli("dereverb", *paths, "-o", "unequal", status=1).err
    assert "16000 Hz, but" in said and "--merge and --no-merge" in said


def test_unrelated_mono_files_are_never_cut(cli, tmp_path):
    lengths = (4000, 12000, 8000)
    paths = [write_audio(tmp_path / f"s{k + 1}.wav", mixture()[k, :length]) for k, length in enumerate(lengths)]
    cli("dereverb", *paths, "--preset", "fast", "-o", "each")
    assert tuple(read_result(f"each/s{k}")[1].shape[1] for k in (1, 2, 3)) == lengths
    for command in (("dereverb", "--merge"), ("separate",)):
        assert "differ in length" in cli(*command, *paths, "--preset", "fast", "-o", command[0]).err
        assert read_result(f"{command[0]}/s")[0]["num_samples"] == 12000


def test_microphone_files_are_merged_for_separation_whatever_their_names(cli, tmp_path):
    paths = [write_audio(tmp_path / f"array-{k}_take7.wav", row) for k, row in enumerate(scene().mixture)]
    cli("separate", *paths[::-1], *FAST, "-o", "out")
    assert sdr(read_result("out/array")[1]) > 9


def test_channels_are_selected_in_the_order_given(cli, tmp_path):
    path = write_audio(tmp_path / "a.wav", torch.cat([torch.zeros(2, 2 * RATE), mixture().flip(0)]))
    assert (
        "8 channels, but the array has 6 microphones; select them with --channels, or in the array file\n"
        in cli("separate", path, *FAST, "-o", "out", status=1).err
    )
    assert "no channel 8" in cli("separate", path, *FAST, "--channels", "3-8", "-o", "out", status=1).err
    assert "channel 1 is dead" in cli("separate", path, *FAST, "--channels", "7-3,1", "-o", "dead").err
    cli("separate", path, *FAST, "--channels", "7-2", "-o", "out")
    assert sdr(read_result("out/a")[1]) > 9


def test_wav_keeps_peaks_above_one_and_grows_into_rf64(tmp_path, monkeypatch):
    waveform = 40 * np.random.default_rng(0).standard_normal((3, 500)).astype(np.float32)
    writing.write_wav(tmp_path / "a.wav", waveform, RATE)
    assert np.array_equal(read_audio(tmp_path / "a.wav")[0], waveform)
    monkeypatch.setattr(writing, "_LARGEST_RIFF", 4000)
    writer = writing.WavWriter(tmp_path / "b.wav", RATE, 3)
    for block in np.split(waveform, 5, 1):
        writer.write(block)
    assert soundfile.info(tmp_path / "b.wav").format == "RF64"
    assert np.array_equal(read_audio(tmp_path / "b.wav")[0], waveform)


def test_public_format_files_are_read_or_named(data):
    refused = set()
    for path in data.glob("formats/**/*.*"):
        try:
            waveform, _ = read_audio(path)
            assert np.isfinite(waveform).all() and waveform.shape[1] == open_audio(path).samples
        except InputError as error:
            assert path.name in str(error)
            refused.add(path.name)
    odd = ("pcmwaveformat-24bit-4byte", "1234Hz", "36bit", "45bit", "53bit", "5S-64bit")
    assert all(any(word in name for word in odd) for name in refused)
    assert read_audio(data / "formats/streaming_header_4ch.wav")[0].shape == (4, 78064)
    assert read_audio(data / "formats/flac/45 - no total number of samples set.flac")[0].shape[1] == 336410


@pytest.mark.parametrize("block", [700, 1000, 5000])
def test_files_of_unequal_length_are_padded_and_never_cut(block, tmp_path):
    expected, lengths = torch.rand(3, 3000) + 0.5, (1000, 3000, 1234)
    parts = [Part(str(write_audio(tmp_path / f"{k}.wav", expected[k, :length]))) for k, length in enumerate(lengths)]
    expected *= torch.arange(3000) < torch.tensor(lengths)[:, None]
    with open_recording(Recording("talk", tuple(parts))) as audio:
        assert audio.samples == 3000 and "0.wav ends at 0.06 s of 0.19 s" in audio.warnings[0]
        assert np.array_equal(np.concatenate(list(audio.blocks(block)), 1), expected)
        audio.select([2, 0])
        assert np.array_equal(np.concatenate(list(audio.blocks(block)), 1), expected[[2, 0]])


@pytest.mark.parametrize("name", ["\u4f1a\u8b70 \u0416", "caf\udce9"], ids=["no one code page", "not UTF-8"])
def test_libsndfile_is_never_handed_an_output_path(name, recording, tmp_path, monkeypatch):
    """On Windows it would read bytes in the ANSI code page, and elsewhere a string must be UTF-8."""
    opened, open_file = [], soundfile.SoundFile._open
    monkeypatch.setattr(soundfile.SoundFile, "_open", lambda *given: opened.append(given[1]) or open_file(*given))
    process_files(recording, tmp_path / name, command="dereverb", preset="fast", audio_format="flac")
    assert read_audio(tmp_path / name / "talk/dry.flac")[0].shape == mixture().shape
    assert opened and not [file for file in opened if isinstance(file, str | bytes)]
