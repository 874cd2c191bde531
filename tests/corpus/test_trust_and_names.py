"""`snr_db`, speakers who are named after their files, and 24-bit audio."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from tests.helpers import FAST, RATE, conversation, error_db, read_result, scene, write_audio
from torchsep.corpus.rating import Rating


def rated(*parts):
    rating = Rating(RATE)
    for part in parts:
        rating.add(torch.as_tensor(part, dtype=torch.float32))
    return rating


def test_the_estimate_falls_with_noise_and_with_another_voice():
    voice, other = (x / x.std() for x in scene(4.0).references)
    for residue in (torch.randn(len(voice)).numpy(), other):
        estimates = [rated(np.stack([voice + 10 ** (-db / 20) * residue, other])).snr_db(0) for db in (25, 12, 3)]
        assert estimates == sorted(estimates, reverse=True) and estimates[0] > estimates[-1] + 5


def test_the_estimate_is_the_same_at_any_level_and_however_the_tracks_arrive():
    tracks = torch.from_numpy(scene(4.0).mixture[:1])
    whole = rated(tracks).snr_db(0)
    assert rated(1e-12 * tracks).snr_db(0) == rated(1e12 * tracks).snr_db(0) == pytest.approx(whole, abs=0.11)
    assert rated(*tracks.split(777, -1)).snr_db(0) == whole
    late = rated(torch.zeros(1, 11 * RATE), torch.cat([0 * tracks, tracks]))
    assert late.snr_db(0) is None and late.snr_db(1, 0, 10) is None and late.snr_db(1) == pytest.approx(whole, abs=1)
    assert rated(torch.ones(1, 5)).snr_db(0) is None


def test_tracks_and_clips_have_it(cli, recording):
    assert "SNR about" in cli("separate", recording, *FAST[:2], "--sources", 3, "--clips", "-o", "out").out
    result = read_result("out/talk")[0]
    assert [source["snr_db"] is None for source in result["sources"]] == [False, False, True]
    assert all(5 < clip["snr_db"] < 40 for clip in result["clips"])


@pytest.mark.parametrize("pattern", ["{}.wav", "{}/audio.wav"])
@pytest.mark.parametrize("leak", [0, 0.15])
def test_participants_are_named_after_their_files(pattern, leak, cli, tmp_path):
    voices = conversation().references[:3]
    channels = (
        voices + leak * np.roll(voices.sum(0) - voices, 60, -1) + 1e-3 * voices.std() * torch.randn(3, 8 * RATE).numpy()
    )
    names = ["Zoë Ng", "ann", "bob"]
    files = [write_audio(tmp_path / pattern.format(name), x) for name, x in zip(names, channels, strict=True)]
    for _ in range(2):  # the turns with those names are known for ours
        cli("separate", *files, "--preset", "fast", "--clips", "-o", "out", "--overwrite")
    (folder,) = {path.parent for path in Path("out").glob("*/result.json")}
    result = read_result(folder)[0]
    assert [(s["speaker"], s["own_file"]) for s in result["sources"]] == list(zip(names, map(str, files), strict=True))
    assert {line.split()[7] for line in (folder / "activity.rttm").read_text().splitlines()} == {
        "Zoë%20Ng",
        "ann",
        "bob",
    }


def test_an_arrays_files_name_nobody(cli, tmp_path):
    files = [write_audio(tmp_path / f"array_{k}.wav", x) for k, x in enumerate(conversation().mixture)]
    cli("separate", *files, "--preset", "fast", "-o", "out")
    sources = read_result(next(Path("out").iterdir()))[0]["sources"]
    assert sources and not any("speaker" in source for source in sources)


@pytest.mark.parametrize("is_long", [False, True])
def test_dual_mono_gives_its_one_track(is_long, request, cli, tmp_path):
    if is_long:
        request.getfixturevalue("in_blocks")
    mono = conversation().mixture[0]
    cli("separate", write_audio(tmp_path / "talk.wav", [mono, mono]), "--preset", "fast", "-o", "out")
    result, tracks = read_result("out/talk")
    assert len(tracks) == 1 and "just one signal" in result["warnings"][0] and error_db(tracks[0], mono) < -4


@pytest.mark.parametrize(("audio_format", "file"), [("pcm24", "source_0.wav"), ("flac24", "source_0.flac")])
def test_24_bits_keep_a_level_that_16_would_not(audio_format, file, cli, tmp_path):
    quiet = write_audio(tmp_path / "talk.wav", 2e-3 * scene().mixture)
    cli("separate", quiet, *FAST, "-o", "float")
    cli("separate", quiet, *FAST, "--audio-format", audio_format, "-o", "out")
    result, tracks = read_result("out/talk")
    assert soundfile.info(f"out/talk/{file}").subtype == "PCM_24" and "gain" not in result
    assert (tracks - read_result("float/talk")[1]).abs().max() <= 2**-24
