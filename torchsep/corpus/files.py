"""From files to results: what `separate`, `transcribe`, `dereverb` and `locate` do, as one function."""

import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchsep.corpus.commands import command_of
from torchsep.corpus.inputs import Inputs
from torchsep.corpus.job import Outcome, Settings
from torchsep.corpus.request import check_numbers, make_job, make_transcription, with_given_turns
from torchsep.corpus.run import Resources, run
from torchsep.errors import InputError, InputWarning
from torchsep.geometry import MicArray
from torchsep.io.outputs.index import KALDI_LISTS
from torchsep.pipeline.presets import Blocks
from torchsep.transcription.transcribing import Recogniser

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class FileResult:
    """What became of one recording."""

    name: str
    status: str  # "done", "kept" from an earlier run, "failed", or "skipped" as unreadable
    input: list[str]
    folder: Path | None  # where the files that `result` names lie
    result: dict[str, Any]  # the content of result.json; empty if there is none
    error: str | None  # why it failed or was skipped


def process_files(
    inputs: PathLike | Sequence[PathLike],
    output: PathLike | None = None,
    *,
    command: str = "separate",
    array: MicArray | PathLike | None = None,
    allow_wide: bool = False,
    channels: Sequence[int] | None = None,
    merge: bool | None = None,
    sample_rate: int | None = None,
    num_sources: int | None = None,
    azimuth_deg: Sequence[float] | None = None,
    elevation_deg: Sequence[float] | None = None,
    turns: PathLike | Sequence[PathLike] | None = None,
    track: bool = False,
    reference_channel: int | None = None,
    clips: bool = False,
    audio_format: str = "float",
    linear: bool = False,
    report: bool = False,
    overwrite: bool = False,
    preset: str = "quality",
    device: str = "auto",
    workers: int | None = None,
    shard: tuple[int, int] = (0, 1),
    ray: str | None = None,
    batch_mb: int | None = None,
    allow_commands: bool = False,
    model: PathLike | Recogniser | None = None,
    language: str | None = None,
    blocks: Blocks | None = None,
    on_result: Callable[[FileResult], None] | None = None,
    on_progress: Callable[[float, float], None] | None = None,
) -> list[FileResult]:
    """Do what the command does, in memory that does not grow with a recording's length.

    Bad settings raise `InputError`. A bad recording does not: it comes back as "failed", and the rest go on.

    Args:
        inputs: audio files, folders, or Kaldi's or Lhotse's lists.
        output: the folder to write to. Only "locate" can do without.
        command: "separate", "transcribe", "dereverb" or "locate". The arguments from `array` to `language` are its
            options; `num_sources` is `--sources`, and `shard=(i, n)` is `--shard I/N`.
        model: a Whisper model's name or folder. Or any callable that takes a list of clips (float32 arrays, mono, at
            16 kHz and under 30 s) and returns a string for each.
        blocks: those to use in place of the preset's, by name, as for `Separator`. They are moved to the device.
        on_result: takes each result as it is ready. The results are then neither returned nor warned of, which suits
            a corpus that is too large for a list.
        on_progress: is told the seconds done and the seconds in all, as a long recording proceeds in this process.

    Returns:
        A `FileResult` for each recording, in the order in which they were finished.
    """
    check_numbers(shard, workers=workers, batch_mb=batch_mb)
    if merge is not None and command != "dereverb":
        raise InputError(f"merge is an option of dereverb; {command} always merges a recording's mono files")
    root = None if output is None else Path(output)
    listed = Inputs(
        _paths(inputs), root, merge if command == "dereverb" else True, allow_commands, (shard[0] % shard[1], shard[1])
    )
    settings = Settings(
        "separate" if command == "transcribe" else command,
        preset,
        channels=None if channels is None else tuple(channels),
        num_sources=num_sources,
        azimuth_deg=_degrees(azimuth_deg),
        elevation_deg=_degrees(elevation_deg),
        linear=linear,
        track=track,
        sample_rate=sample_rate,
        report=report,
        turns=bool(turns),
        clips=clips,
        audio_format=audio_format,
        reference_channel=reference_channel,
    )
    listed, settings = with_given_turns(listed, settings, _paths(turns or ()))
    if array is not None and not isinstance(array, MicArray):
        listed = replace(listed, array_file=Path(array))
        array = MicArray.load(os.fspath(array), allow_wide=allow_wide)
    job = make_job(settings, array, root, overwrite, str(device), on_ray=ray is not None, blocks=blocks or {})
    job = replace(job, transcription=make_transcription(command, model, language))
    lists = (*command_of(settings).lists(settings), *(KALDI_LISTS if job.transcription else ()))
    listed, results = replace(listed, reserved=lists), list[FileResult]()
    with closing(run(listed, job, Resources(workers, ray, batch_mb), on_progress)) as outcomes:
        for outcome in outcomes:
            (on_result or results.append)(_as_result(outcome, job.output))
    for result in results:
        for text in [result.error] if result.error else result.result["warnings"] * (result.status == "done"):
            warnings.warn(f"{result.name}: {text}", InputWarning, 2)
    return results


def _paths(given: PathLike | Sequence[PathLike]) -> tuple[Path, ...]:
    return (Path(given),) if isinstance(given, str | os.PathLike) else tuple(map(Path, given))


def _degrees(angles: Any) -> list[float] | None:
    try:
        return None if angles is None else [float(angle) for angle in angles] or None
    except (TypeError, ValueError):
        raise InputError(f"angles must be a list of degrees, such as [45, 135], not {angles!r}") from None


def _as_result(outcome: Outcome, root: Path | None) -> FileResult:
    recording = outcome.recording
    status = "failed" if outcome.error else "done" if outcome.is_new else "kept" if outcome.result else "skipped"
    folder = root / recording.name if root is not None and outcome.result else None
    return FileResult(
        recording.name, status, recording.sources, folder, outcome.result, outcome.error or recording.skip
    )
