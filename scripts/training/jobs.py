"""Work that survives an interruption: each result is a file, and what is there is not made again."""

import json
import multiprocessing
import os
import subprocess
from argparse import ArgumentParser
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch
from rich.progress import track

from scripts.training.examples import Example
from scripts.training.hearings import Hearing
from torchsep.errors import InputError
from torchsep.io.outputs.atomic import staged_file
from torchsep.networks.features import Features
from torchsep.pipeline.listening import Pieces

Item = TypeVar("Item")


def save(content: Any, path: Path) -> None:
    with staged_file(path) as temporary, temporary.open("wb") as file:
        torch.save(content, file)


def load(path: Path) -> Any:
    with torch.serialization.safe_globals([Example, Features, Hearing, Pieces]):
        return torch.load(path, weights_only=True)


def claim(work: Path, settings: dict[str, Any]) -> None:
    """Ties the folder to these settings, so that a run never carries on from another one's files."""
    path, text = work / "recipe.json", json.dumps(settings, default=str)
    if path.exists() and path.read_text() != text:
        raise InputError(f"{work} holds a run with other settings; choose another --work, or delete it")
    with staged_file(path) as temporary:
        temporary.write_text(text)


def recipe_parser(module: str, description: str | None, output: Path, needs_sound: bool = True) -> ArgumentParser:
    """With the options that all recipes have, for `python -m module`."""
    parser = ArgumentParser(prog=f"python -m {module}", description=description)
    add, work = parser.add_argument, Path(".training", *module.split(".")[2:])
    folders = partial(add, type=Path, nargs="+", default=[], required=needs_sound)
    folders("--speech", help="folders of dry speech")
    folders("--noise", help="folders of noise and music, with no speech in them")
    add("--work", type=Path, default=work, help="where examples and checkpoints are kept")
    add("--output", type=Path, default=output, help="by default among the weights of the torchsep that is in use")
    add("--seed", type=int, default=0)
    return parser


def resolved(*lists: Iterable[Path]) -> list[tuple[Path, ...]]:
    return [tuple(folder.resolve() for folder in folders) for folders in lists]


def parsed_run(parser: ArgumentParser, run: Callable[[], None]) -> None:
    """Ends a recipe's command with one line, where it cannot go on."""
    try:
        run()
    except (InputError, OSError, subprocess.CalledProcessError) as error:
        parser.exit(1, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "interrupted; run the same command again to carry on\n")


def shown(items: Iterable[Item], title: str, total: int) -> Iterable[Item]:
    return track(items, f"{title:<28}", total, refresh_per_second=1)


def make_each(make: Callable[[int], Any], count: int, folder: Path) -> list[Path]:
    """The files of `make(0)`, `make(1)` and so on, made by a process for each of torch's threads.

    Those import `make`, so it must not be defined in a `__main__.py`.
    """
    paths = [folder / f"{number}.pt" for number in range(count)]
    missing, workers = [path for path in paths if not path.exists()], torch.get_num_threads()
    if workers == 1:
        list(shown(map(partial(_make, make), missing), folder.name, len(missing)))
    elif missing:
        os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            try:
                list(shown(pool.map(partial(_make, make), missing), folder.name, len(missing)))
            finally:
                pool.shutdown(cancel_futures=True)
    return paths


@torch.no_grad()
def _make(make: Callable[[int], Any], path: Path) -> None:
    save(make(int(path.stem)), path)
