"""Files and folders that appear complete or not at all, and never replace an input, a link or another's file."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchsep.errors import InputError

STAGING = ".partial"
JOURNAL = ".replacing.json"  # names our files in a folder while they are being replaced
MOST_RACES = 1000

Identity = tuple[int, int]


@contextmanager
def staged_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` on success."""
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        with _naming(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            _sync(temporary)
            temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def staged_folder(
    root: Path, name: str, is_ours: Callable[[str], bool] | None = None, record: str | None = None
) -> Iterator[Path]:
    """Yield an empty folder whose files become those of `root / name` on success.

    A folder that holds something is used only if `is_ours` is given, which tells the old output's files. They alone
    are replaced, and nothing else is touched. `record` is the file that makes the folder count as complete.
    """
    target, staging = root / name, root / STAGING
    key = hashlib.sha256(os.fsencode(name)).hexdigest()[:16]
    folder = staging / f"{key}-{uuid.uuid4().hex}"
    try:
        with _naming(target):
            make_in_shared_folder(folder, Path.mkdir)
            for stale in os.listdir(staging):  # noqa: PTH208
                if stale.startswith(key) and stale != folder.name:
                    # Renamed first, so that a writer that still lives cannot publish what is left of it.
                    with suppress(OSError):
                        shutil.rmtree((staging / stale).rename(staging / f"{key}-{uuid.uuid4().hex}"))
            yield folder
            for file in folder.iterdir():
                _sync(file)
            target.parent.mkdir(parents=True, exist_ok=True)
            if is_ours is not None and target.is_dir():
                _replace_files(folder, target, replaceable(target, is_ours, os.listdir(folder)), record)  # noqa: PTH208
            else:
                folder.rename(target)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            staging.rmdir()


def make_in_shared_folder(path: Path, make: Callable[[Path], object]) -> None:
    """Another writer may remove the folder of `path` whenever it is empty."""
    for tries_left in reversed(range(MOST_RACES)):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            make(path)
            return
        except (FileNotFoundError, FileExistsError):
            if not tries_left:
                raise


def replaceable(folder: Path, is_ours: Callable[[str], bool], wanted: Iterable[str] = ()) -> set[str]:
    """The files in `folder` that torchsep wrote. Anything else is an error if it has one of the `wanted` names."""
    if not folder.is_dir():
        return set()
    with os.scandir(folder) as entries:
        is_plain = {entry.name: entry.is_file(follow_symlinks=False) for entry in entries}
    unfinished = json.loads((folder / JOURNAL).read_bytes()) if JOURNAL in is_plain else ()
    ours = {name for name, plain in is_plain.items() if plain and (is_ours(name) or name in unfinished)} - {JOURNAL}
    others = {name.casefold(): name for name in is_plain.keys() - ours}  # some file systems ignore case
    for name in wanted:
        if name.casefold() in others and os.path.lexists(folder / name):
            raise not_ours(folder / others[name.casefold()])
    return ours


def identity(path: str | Path) -> Identity | None:
    """The same for a file under any of its names. None if there is no such file."""
    try:
        status = os.stat(path)  # noqa: PTH116
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def refuse_inputs(outputs: Iterable[Path], inputs: Iterable[str | Path]) -> None:
    """`outputs` are the files that would be replaced or deleted."""
    if existing := {identity(path) for path in outputs} - {None}:
        for path in inputs:
            if identity(path) in existing:
                raise lands_on_input(path)


def refuse_existing(path: Path, overwrite: bool) -> None:
    """For an output that the user has named."""
    refuse_links(path.parent, path.name)
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already; choose another place, or pass --overwrite")


def refuse_links(root: Path, name: str) -> None:
    """The user chose `root`, wherever it leads. A link below it leads to files that the output has no claim to."""
    for part in name.split("/"):
        if (root := root / part).is_symlink():
            raise InputError(f"{root} is a link, which torchsep neither follows nor replaces; choose another place")


def lands_on_input(path: str | Path) -> InputError:
    return InputError(f"{path} exists already and is an input, which the output would replace; choose another place")


def not_ours(path: Path) -> InputError:
    return InputError(
        f"{path} exists already, and was not written by torchsep or was edited since; move it, or choose another place"
    )


def _replace_files(staged: Path, target: Path, old: set[str], record: str | None) -> None:
    """In place, so that the user's files are never moved. The journal lets a rerun finish what is broken off."""
    new = sorted((file.name for file in staged.iterdir()), key=lambda name: name == record)
    (staged / JOURNAL).write_text(json.dumps(sorted({*old, *new})))
    _sync(staged / JOURNAL)
    (staged / JOURNAL).replace(target / JOURNAL)
    for name in sorted(old, key=lambda name: name != record):
        (target / name).unlink(missing_ok=True)
    for name in new:
        (staged / name).replace(target / name)
    (target / JOURNAL).unlink(missing_ok=True)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """A failed write names no file, or a temporary one that means nothing to the user."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from None


def _sync(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())
