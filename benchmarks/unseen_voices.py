"""Fetches eight voices that neither tuning nor training has heard, as a folder for `--speech`. Keep it that way."""

import argparse
import csv
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.recogniser import recognise
from benchmarks.settings import RATE
from benchmarks.speech import MOST_UTTERANCES
from scripts.training.debian import unpack
from torchsep.evaluation.simulation import read_at

# Tux Paint's spoken descriptions, each language by one reader. The other readers were recorded with more room,
# which no reference may hold: nara_wpe's WPE leaves them under 23 dB of SDR.
PACKAGE, READERS = "tuxpaint-stamps-default", ("be", "bg", "ca", "da", "es", "lt", "ro")
VOICES = {"en": "tuxpaint/**/*_desc.ogg"} | {name: f"tuxpaint/**/*_desc_{name}.ogg" for name in READERS}
UTTERANCE_S, PAUSE_S = 8, 0.1
TRANSCRIBED = "ca", "en", "es", "ro"  # the languages among them that Whisper knows best


def phrase(path: Path) -> np.ndarray:
    """At one level, and with a short pause in place of the silence around it."""
    samples = read_at(path, RATE)[0]
    if not samples.any():
        return samples[:0]
    loud, pause = np.flatnonzero(np.abs(samples) > 0.03 * np.abs(samples).max()), round(PAUSE_S * RATE)
    return samples[max(0, loud[0] - pause // 2) : loud[-1] + pause] / samples[loud[0] : loud[-1]].std()


def write(share: Path, folder: Path) -> None:
    for voice, pattern in VOICES.items():
        longest = sorted(share.glob(pattern), key=lambda path: (-path.stat().st_size, path.name))
        joined = np.concatenate([phrase(path) for path in longest[: MOST_UTTERANCES * UTTERANCE_S]])
        for number in range(min(MOST_UTTERANCES, len(joined) // (UTTERANCE_S * RATE))):
            utterance = joined[number * UTTERANCE_S * RATE :][: UTTERANCE_S * RATE]
            soundfile.write(folder / f"{voice}-0-{number}.flac", 0.9 * utterance / np.abs(joined).max(), RATE)


def transcribe(folder: Path, model: str) -> None:
    """Nobody has written these voices down, so what the recogniser hears in the dry speech stands in."""
    rows = [
        [path.name, recognise(model, read_at(path, RATE)[0], language), language]
        for language in TRANSCRIBED
        for path in sorted(folder.glob(f"{language}-*.flac"))
    ]
    with (folder / "index.tsv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter="\t").writerows([["file", "transcript", "language"], *rows])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.unseen_voices", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--whisper", help="a faster-whisper model's name or folder, to write transcripts with")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        write(unpack([PACKAGE], Path(scratch)), arguments.folder)
    if arguments.whisper:
        transcribe(arguments.folder, arguments.whisper)
