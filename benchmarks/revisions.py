"""Any git revision of torchsep, to be timed in the same run as the present code."""

import io
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FIRST_RELEASE = "d4505b0"


@contextmanager
def checkout(revision: str) -> Iterator[Path]:
    """A folder that holds the revision's package."""
    done = subprocess.run(["git", "archive", revision, "torchsep"], cwd=Path(__file__).parents[1], capture_output=True)
    if done.returncode:
        raise SystemExit(f"cannot check out {revision}: {done.stderr.decode().strip()}")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
        yield Path(folder)
