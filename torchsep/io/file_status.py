"""Tells cheaply whether a file has changed, so that what was learned of it can be kept."""

import os
import stat
from pathlib import Path


def file_status(path: str | Path) -> tuple[int, ...] | None:
    """It begins with the size. None for what is missing, or is no plain file."""
    try:
        status = os.stat(path)  # noqa: PTH116
    except OSError:
        return None
    is_file = stat.S_ISREG(status.st_mode)
    return (status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns) if is_file else None
