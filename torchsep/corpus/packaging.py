"""Turns a result's float tracks into the files that were asked for: tracks or clips, in some audio format."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from torchsep.corpus.job import Settings
from torchsep.io.audio.writing import BITS, SUFFIXES, WavWriter, encode, fitting_gain
from torchsep.io.lists.names import file_name, first_free
from torchsep.io.outputs.results import MICROPHONE, clip_samples


def choose_gain(result: dict[str, Any], settings: Settings, peak: float) -> None:
    """Notes in `result` the factor that its audio needs, if any. `peak` is that of the loudest track."""
    if (gain := fitting_gain(peak, settings.audio_format)) != 1:
        result["gain"] = gain
        result["warnings"].append(
            f"a peak of {peak:.3g} does not suit {BITS[settings.audio_format]} bits, so the audio is multiplied by "
            f"{gain:g}; --audio-format float keeps the level"
        )


def package(folder: Path, result: dict[str, Any], settings: Settings) -> None:
    """Changes the files in `folder`, and `result` with them."""
    if settings.audio_format == "float" and not settings.clips:
        return
    gain, suffix = result.get("gain", 1.0), SUFFIXES[settings.audio_format]
    tracks = [entry for entry in (result, *result.get("sources", ())) if "file" in entry]
    # Out of the way of any clip, whose name never begins with a dot.
    floats = [(folder / track["file"]).rename(folder / f".{track['file']}") for track in tracks]
    taken = {Path(MICROPHONE).stem}
    for track, source in zip(tracks, floats, strict=True):
        stem, rate = Path(track["file"]).stem, result["sample_rate"]
        if settings.clips:
            del track["file"]
            for clip in (clip for clip in result["clips"] if clip["speaker"] == track["speaker"]):
                stem = first_free(file_name(clip["id"]), lambda name: name.casefold() not in taken)
                taken.add(stem.casefold())
                clip["file"] = stem + suffix
                encode(source, clip_samples(clip, rate), folder / clip["file"], settings.audio_format, gain)
        else:
            track["file"] = stem + suffix
            encode(source, range(result["num_samples"]), folder / track["file"], settings.audio_format, gain)
        source.unlink()


def write_microphone(folder: Path, result: dict[str, Any], blocks: Iterable[np.ndarray]) -> None:
    """For the report, which plays it beside the tracks. A browser may not play the input, nor one channel of it."""
    floats, peak = WavWriter(folder / ".microphone.wav", result["sample_rate"], 1), 0.0
    for block in blocks:
        floats.write(block[None])
        peak = max(peak, float(np.abs(block).max(initial=0)))
    encode(floats.path, range(floats.samples), folder / MICROPHONE, "flac", fitting_gain(peak, "flac"))
    floats.path.unlink()
    result["report_microphone"] = MICROPHONE
