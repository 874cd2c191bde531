"""What no command writes over: an input, a link, or a file that is someone else's."""

import os
from collections.abc import Iterable
from pathlib import Path

from torchsep.errors import InputError

Identity = tuple[int, int]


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
