"""Files and folders that appear complete or not at all."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchsep.errors import InputError

STAGING = ".partial"


def refuse_existing(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already; choose another place, or pass --overwrite")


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
def staged_folder(root: Path, name: str, is_ours: Callable[[str], bool] | None = None) -> Iterator[Path]:
    """Yield an empty folder that becomes `root / name` on success.

    An existing folder is replaced only if `is_ours` is given. It tells the old output's files by their
    names, and any others are kept.
    """
    target, staging = root / name, root / STAGING
    key = hashlib.sha256(os.fsencode(name)).hexdigest()[:16]
    folder, aside = (staging / f"{key}-{uuid.uuid4().hex}" for _ in range(2))
    try:
        with _naming(target):
            root.mkdir(parents=True, exist_ok=True)
            # Another writer may remove the staging folder whenever it is empty.
            while not folder.is_dir():
                with suppress(FileExistsError):
                    staging.mkdir()
                with suppress(FileNotFoundError):
                    folder.mkdir()
            for stale in set(staging.glob(f"{key}-*")) - {folder}:
                # Renamed first, so that a writer that still lives cannot publish what is left of it.
                with suppress(OSError):
                    shutil.rmtree(stale.rename(aside))
            yield folder
            for file in folder.iterdir():
                _sync(file)
            target.parent.mkdir(parents=True, exist_ok=True)
            if is_ours is not None and target.is_dir():
                others = (entry for entry in target.iterdir() if not is_ours(entry.name))
                for kept in (entry for entry in others if not (folder / entry.name).exists()):
                    (shutil.copytree if kept.is_dir() else shutil.copy2)(kept, folder / kept.name)
                target.rename(aside)
            folder.rename(target)
    finally:
        if aside.exists() and not target.exists():
            aside.rename(target)
        shutil.rmtree(folder, ignore_errors=True)
        shutil.rmtree(aside, ignore_errors=True)
        with suppress(OSError):
            staging.rmdir()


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
