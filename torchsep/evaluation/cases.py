"""What `evaluate` is given: scenes, which have references, and recordings, which have none."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torchsep.errors import InputError
from torchsep.evaluation.scene_files import named_files
from torchsep.evaluation.scenes import ARRAY, SCENE, find_scenes
from torchsep.io.audio.recording import Recording
from torchsep.io.lists.folders import from_files, from_folder
from torchsep.io.lists.names import first_free
from torchsep.io.lists.turns import with_tables
from torchsep.text import decode

TRUTH = "truth.json"


class Case(NamedTuple):
    name: str
    folder: Path
    recording: Recording | None = None  # None for a scene

    @property
    def array_file(self) -> Path | None:
        return self.folder / ARRAY if (self.folder / ARRAY).is_file() else None

    def files(self, turns: str | None) -> Iterator[Path]:
        """All that scoring it may read. `turns` is the name of a scene's file of turns."""
        if self.recording is not None:
            yield from (Path(part.path) for part in self.recording.parts)
        names = [ARRAY, TRUTH] if self.recording is not None else named_files(self.folder)
        yield from (self.folder / name for name in names)
        yield from with_tables(self.folder / turns) if turns else ()

    def talkers(self) -> int | None:
        """The true number, if a truth.json beside the recording gives one."""
        path = self.folder / TRUTH
        try:
            truth = json.loads(decode(path.read_bytes())) if path.is_file() else {}
        except ValueError as error:
            raise InputError(f"{path} is not JSON: {error}") from None
        count = truth.get("talkers") if isinstance(truth, dict) else None
        if count is not None and not (type(count) in (int, float) and count >= 0 and count % 1 == 0):
            raise InputError(f'"talkers" in {path} must be a whole number from 0 up, not {count!r}')
        return None if count is None else int(count)


def find_cases(paths: Sequence[Path], outputs: Path | None = None) -> list[Case]:
    """A folder with scenes in or below it stands for those. Any other path stands for its recordings."""
    with_scenes = [path for path in paths if path.is_dir() and any(path.glob(f"**/{SCENE}"))]
    folders = [folder.resolve() for folder in find_scenes(with_scenes)]
    repeated = len({folder.name for folder in folders}) < len(folders)
    cases = [Case(f"{folder.parent.name}/{folder.name}" if repeated else folder.name, folder) for folder in folders]
    taken = {case.name for case in cases}
    for recording in _recordings([path for path in paths if path not in with_scenes], outputs):
        taken.add(name := first_free(recording.name, lambda name: name not in taken))
        cases.append(Case(name, Path(recording.parts[0].path).parent, recording))
    return cases


def _recordings(paths: Sequence[Path], outputs: Path | None) -> Iterator[Recording]:
    """Named as `separate` names its results."""
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist")
    yield from from_files([path for path in paths if not path.is_dir()], True)
    for folder in filter(Path.is_dir, paths):
        found = from_folder(folder, folder.resolve().name if len(paths) > 1 else "", True, outputs)
        if not (readable := [recording for recording in found if not recording.skip]):
            raise InputError(f"no {SCENE} and no audio in or below {folder}")
        yield from readable
