"""Tells whether a recording's files are each one participant's, and then whose track each file is."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchsep.corpus.item import Item
from torchsep.pipeline.survey import pieces
from torchsep.streaming.activity import frame_power

LEAST_LIKENESS = 0.5  # between the loudness of a track and that of its file, over time
LEAD = 0.25  # of that likeness over any other file's. An array's microphones all rise and fall together


def owners(item: Item, powers: np.ndarray, hop_length: int) -> dict[int, tuple[str, str]]:
    """The name and the file for each row of the tracks' `powers` (track, frame) that has a file of its own."""
    recording, audio = item.recording, item.audio
    names = _names([Path(part.path) for part in recording.parts])
    if len(names) < 2 or not powers.size or any(part.is_command or part.offset for part in recording.parts):
        return {}
    file_of = np.repeat(range(len(names)), [file.channels for file in audio.files])
    holds = np.arange(len(names))[:, None] == file_of[[audio.numbers.index(channel) for channel in audio.channels]]
    channels = np.concatenate([frame_power(x.numpy(), hop_length) for x in pieces(item.blocks(), 500 * hop_length)], -1)
    likeness = _standardised(powers) @ _standardised(holds @ channels[:, : powers.shape[-1]]).T
    *_, second, best = np.sort(likeness).T
    if np.mean(best - second > LEAD) < 0.5:
        return {}
    found = {}
    while likeness.max() > LEAST_LIKENESS:
        row, file = divmod(int(likeness.argmax()), len(names))
        found[row] = names[file], recording.sources[file]
        likeness[row] = likeness[:, file] = 0
    return found


def _names(paths: Sequence[Path]) -> list[str]:
    """The files' own, or else their folders'. Empty if those too are not all different."""
    choices = [path.stem for path in paths], [path.parent.name for path in paths]
    names = next((names for names in choices if len(set(names)) == len(paths)), [])
    return [name.encode(errors="backslashreplace").decode() for name in names]


def _standardised(powers: np.ndarray) -> np.ndarray:
    centred = np.sqrt(powers) - np.sqrt(powers).mean(-1, keepdims=True)
    return centred / np.linalg.norm(centred, axis=-1, keepdims=True).clip(1e-300)
