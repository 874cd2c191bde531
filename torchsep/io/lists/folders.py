"""Recordings from audio files and folders of them."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from torchsep.errors import InputError
from torchsep.io.audio.media_file import MEDIA_SUFFIXES
from torchsep.io.audio.recording import RAW_SUFFIXES, Audio, Part, Recording, open_audio, why_skipped
from torchsep.limits import MAX_CHANNELS

AUDIO_SUFFIXES = {
    ".wav",
    ".flac",
    ".sph",
    ".ogg",
    ".oga",
    ".opus",
    ".mp3",
    ".aif",
    ".aiff",
    ".rf64",
    ".w64",
    ".caf",
    ".au",
}
_LAST_NUMBER = re.compile(r"\d+(?=\D*$)")


def natural_order(path: Path) -> list[str | int]:
    """A sort key that puts 2 before 10."""
    return [int(piece) if index % 2 else piece for index, piece in enumerate(re.split(r"(\d+)", str(path)))]


def audio_files(
    folder: Path, skip: Path | None = None, suffixes: Collection[str] = AUDIO_SUFFIXES
) -> Iterator[tuple[Path, list[str], list[Path]]]:
    """Each folder below `folder`, with its subfolders' names and its audio files. Hidden ones are passed over."""
    visited = {skip.resolve()} if skip is not None and skip.resolve() != folder.resolve() else set()

    def fail(error: OSError) -> None:
        raise InputError(f"cannot list {error.filename}: {error.strerror}")

    for root, subfolders, names in os.walk(folder, onerror=fail, followlinks=True):
        if (real := Path(root).resolve()) in visited:
            subfolders.clear()
            continue
        visited.add(real)
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        paths = (Path(root, name) for name in names if not name.startswith("."))
        yield (
            Path(root),
            subfolders,
            sorted((p for p in paths if p.suffix.lower() in suffixes), key=natural_order),
        )


def from_folder(folder: Path, prefix: str, merge: bool, skip: Path | None) -> Iterator[Recording]:
    for root, subfolders, paths in audio_files(folder, skip, AUDIO_SUFFIXES | MEDIA_SUFFIXES | RAW_SUFFIXES):
        # Where stems repeat, the plain name goes to the formats that every installation reads.
        paths.sort(key=lambda path: path.suffix.lower() not in AUDIO_SUFFIXES)
        taken = {name.casefold() for name in subfolders}
        for stem, group in _groups(paths, merge):
            # A result must not share its folder with the results of a subfolder.
            leaf = f"{stem}{group[0].suffix}" if stem.casefold() in taken else stem
            recording = _recording((Path(prefix) / root.relative_to(folder) / leaf).as_posix(), group)
            yield replace(recording, skip=why_skipped(group[0]))


def from_files(paths: Sequence[Path], merge: bool | None) -> Iterator[Recording]:
    """With `merge` None, numbered mono files are merged only where their lengths agree as well."""
    groups = list(_groups(paths, merge is not False, same_length=merge is None))
    if merge and len(paths) > 1 and all(len(group) == 1 for _, group in groups) and _are_microphones(paths, False):
        groups = [(_shared_stem(paths), sorted(paths, key=natural_order))]
    return (_recording(stem, group) for stem, group in groups)


def _groups(paths: Sequence[Path], merge: bool, same_length: bool = False) -> Iterator[tuple[str, list[Path]]]:
    """Mono files whose names differ in their last number alone are one recording's microphones."""
    alike: dict[tuple[Path, str], list[Path]] = {}
    for path in paths:
        alike.setdefault((path.parent, _LAST_NUMBER.sub("#", path.stem) + path.suffix), []).append(path)
    for group in alike.values():
        if merge and len(group) > 1 and _are_microphones(group, same_length):
            yield _shared_stem(group), sorted(group, key=natural_order)
        else:
            yield from ((path.stem, [path]) for path in group)


def _are_microphones(paths: Sequence[Path], same_length: bool) -> bool:
    if len(paths) > MAX_CHANNELS:
        return False
    files = []
    for path in paths:
        try:
            files.append(open_audio(path))
        except Exception:
            continue  # reported when the recording is opened
        if files[-1].channels > 1:
            return False
    try:
        return bool(files) and (not same_length or Audio(files, [None] * len(files)).lengths_agree)
    except InputError:
        return True


def _shared_stem(paths: Sequence[Path]) -> str:
    shared = os.path.commonprefix([path.stem for path in paths])  # noqa: RUF071
    return shared.rstrip("0123456789").rstrip("_-. ") or paths[0].absolute().parent.name or "recording"


def _recording(name: str, paths: Sequence[Path]) -> Recording:
    return Recording(name, tuple(Part(str(path.parent.resolve() / path.name)) for path in paths))
