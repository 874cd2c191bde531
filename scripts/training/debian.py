"""Fetches the speech, music and sound effects that Debian packages, as folders for the recipe."""

import re
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile

from scripts.training.sounds import RATE, read_sound
from torchsep.errors import import_extra

PACKAGES = (
    *(f"asterisk-core-sounds-{language}-g722" for language in ("en", "es", "fr", "it", "ru")),
    *("asterisk-moh-opsound-g722", "singularity-music", "hyperrogue-music", "sonic-pi-samples"),
)
SPEECH_FOLDERS, NOISE_FOLDERS = ("prompts", "words"), ("music", "effects")
WORDS = "letters", "phonetic", "digits"  # each spoken by itself, which sounds less like speech than a sentence does
MOST_S = 120  # of each language or tune
LEAST_PROMPT_BYTES = 16000  # two seconds; the shorter files include beeps
NOT_SPEECH = re.compile("silence|tone|monkeys|beep")


def fetch(folder: Path) -> None:
    if folder.exists():
        return
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        for name, samples in _sounds(unpack(PACKAGES, Path(scratch))).items():
            path = Path(scratch, "sounds", f"{name}.flac")
            path.parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(path, 0.9 * samples / np.abs(samples).max(), RATE)
        Path(scratch, "sounds").rename(folder)


def unpack(packages: Sequence[str], scratch: Path) -> Path:
    """Returns their shared data. Nothing is installed, so it needs no root."""
    subprocess.run(["apt-get", "download", "-qq", *packages], cwd=scratch, check=True)
    for package in scratch.glob("*.deb"):
        subprocess.run(["dpkg-deb", "--extract", package, scratch], check=True)
    return scratch / "usr/share"


def _sounds(share: Path) -> dict[str, np.ndarray]:
    """By file name, whose part before the hyphen names the voice, the tune or the family of effects."""
    pieces = defaultdict(list)
    for language in sorted(share.glob("asterisk/sounds/*_*")):
        prompts = [path for path in sorted(language.glob("*.g722")) if path.stat().st_size > LEAST_PROMPT_BYTES]
        voice = f"{language.name.split('_')[-1]}-{language.name[:2]}"
        pieces[f"prompts/{voice}"] = [_decode(path) for path in prompts[::3] if not NOT_SPEECH.search(path.name)]
        pieces[f"words/{voice}"] = [_decode(path) for kind in WORDS for path in sorted(language.glob(f"{kind}/*.g722"))]
    for pattern in ("asterisk/moh/*.g722", "games/singularity/music/*.ogg", "hyperrogue/music/*.ogg"):
        for path in sorted(share.glob(pattern)):
            pieces["music/" + re.sub(r"\W", "_", path.stem)] = [_decode(path)[10 * RATE :]]
    for path in sorted(share.glob("sonic-pi/samples/*.flac")):
        family = path.stem if path.stem.startswith(("loop", "ambi")) else path.stem.split("_")[0]
        pieces[f"effects/{family}"].append(_decode(path))
    return {name: np.concatenate(parts)[: MOST_S * RATE] for name, parts in pieces.items()}


def _decode(path: Path) -> np.ndarray:
    if path.suffix != ".g722":
        return read_sound(path)
    with import_extra("av", "media").open(str(path), format="g722") as file:
        return np.concatenate([frame.to_ndarray()[0] for frame in file.decode(audio=0)]) / 2**15
