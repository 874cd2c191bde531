"""What is to be done to each recording, and what came of it."""

import errno
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torchsep.corpus.hardware import CPU_BATCH_MB, is_out_of_memory, is_workers_fault
from torchsep.corpus.inputs import RUN
from torchsep.errors import InputError, describe
from torchsep.io.audio.recording import Audio, Recording
from torchsep.io.audio.writing import SUFFIXES
from torchsep.io.lists.turns import digest
from torchsep.io.outputs.atomic import not_ours, refuse_links, replaceable
from torchsep.io.outputs.fingerprint import has_changed
from torchsep.io.outputs.results import (
    DRY,
    MICROPHONE,
    RESULT,
    TRANSCRIPTS,
    fixed_files,
    own_files,
    read_result,
    source_file,
)
from torchsep.pipeline.presets import Blocks
from torchsep.pipeline.windows import is_clip
from torchsep.transcription.transcribing import Transcription


@dataclass(frozen=True)
class Settings:
    """Everything that changes a result. It is stored with the result, and a rerun must match it."""

    command: str
    preset: str
    microphones: list[list[float]] | None = None
    channels: tuple[int, ...] | None = None
    num_sources: int | None = None
    azimuth_deg: list[float] | None = None
    elevation_deg: list[float] | None = None
    linear: bool = False
    track: bool = False
    sample_rate: int | None = None
    report: bool = False
    turns: bool = False  # whether they are given
    clips: bool = False
    audio_format: str = "float"
    reference_channel: int | None = None
    blocks: dict[str, str | None] | None = None  # the user's own, each as `describe_block` gives it

    @property
    def lists_turns(self) -> bool:
        return self.turns or self.clips

    def as_json(self) -> dict[str, Any]:
        return json.loads(self._text)

    @cached_property
    def _text(self) -> str:
        return json.dumps(asdict(self))

    def certain_files(self) -> set[str]:
        """Those that a result is known to need before it is computed."""
        first = {"dereverb": DRY, "separate": None if self.clips else source_file(0)}.get(self.command)
        audio = [] if first is None else [Path(first).stem + SUFFIXES[self.audio_format]]
        return {*fixed_files(vars(self)), *audio, *[MICROPHONE] * self.report}

    def changes(self, stored: Mapping[str, Any]) -> list[str]:
        """How these differ from the settings of a result or a run."""
        # A setting that an older result lacks had its default then.
        before = {**_DEFAULTS, **stored.get("settings", {})}
        return [
            "another array" if name == "microphones" else f"{name} {json.dumps(before[name])}, now {json.dumps(value)}"
            for name, value in self.as_json().items()
            if before[name] != value
        ]

    def check_same(self, stored: dict[str, Any], where: Path) -> None:
        if changes := self.changes(stored):
            raise InputError(
                f"{where} was made with other settings ({'; '.join(changes)}); use another folder, or pass --overwrite"
            )


_DEFAULTS = Settings("", "").as_json()


@dataclass(frozen=True)
class Job:
    settings: Settings
    output: Path | None
    overwrite: bool = False
    device: str = "cpu"
    array_channels: tuple[int, ...] | None = None  # the array's own; `settings.channels` goes before them
    batch_mb: int = CPU_BATCH_MB  # the memory that one worker's batch may take
    overwriting_since_ns: int | None = None  # results from after this are the same command's, and are kept
    landmark: Path | None = None  # what a worker must see before it writes
    blocks: Blocks = field(default_factory=dict)
    transcription: Transcription | None = None  # follows the separation, whose settings it leaves as they are

    def certain_files(self) -> set[str]:
        return self.settings.certain_files() | set(TRANSCRIPTS if self.transcription else ())

    def lacks_words(self, recording: Recording, result: dict[str, Any]) -> bool:
        """Whether this finished separation has yet to be transcribed."""
        if self.transcription is None or self.output is None:
            return False
        return self.transcription.is_due(self.output / recording.name, result)

    def finished(self, recording: Recording) -> dict[str, Any] | None:
        """The recording's result, if an earlier run left it. Anything else in its place is an error."""
        if self.output is None or recording.skip:
            return None
        folder = self.output / recording.name
        if not self.overwrite and (result := self._kept(recording, folder)) is not None:
            return result
        refuse_links(self.output, recording.name)
        if not self.overwrite or not folder.exists():
            return None
        with suppress(InputError, OSError):
            if self.overwriting_since_ns and (folder / RESULT).stat().st_mtime_ns > self.overwriting_since_ns:
                return self._kept(recording, folder)
        if not folder.is_dir():
            raise not_ours(folder)
        replaceable(folder, own_files(folder).__contains__, self.certain_files())
        return None

    def is_outdated(self, recording: Recording) -> bool:
        """Whether the recording's place holds a result of other audio, turns or settings."""
        if self.output is None or not os.path.lexists(self.output / recording.name / RESULT):
            return False
        try:
            self._kept(recording, self.output / recording.name)
        except (InputError, OSError):
            return True
        return False

    def _kept(self, recording: Recording, folder: Path) -> dict[str, Any] | None:
        result = read_result(folder)
        if result is None:
            if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
                raise InputError(f"{folder} exists and is no result; use another folder, or pass --overwrite")
            return None
        if result.get("input") != recording.sources:
            raise InputError(
                f"{folder} holds the result of {result.get('input')}; use another folder, or pass --overwrite"
            )
        self.settings.check_same(result, folder)
        # Results without this hash are from when every cut stood for its whole recording.
        if "input_sha256" in result and result.get("input_span_s") != recording.span_s:
            raise InputError(f"{folder} was made from another stretch of the audio; remove it, or pass --overwrite")
        if has_changed(recording, result):
            raise InputError(
                f"{recording.sources[0]} has changed since {folder} was made; remove that, or pass --overwrite"
            )
        if result.get("turns_digest") != digest(recording.turns):
            raise InputError(f"{folder} was made from other turns; remove it, or pass --overwrite")
        return result

    def on_shared_storage(self) -> "Job":
        """For workers on other machines, which must see this very output folder."""
        if self.output is None:
            return self
        self.output.mkdir(parents=True, exist_ok=True)
        return replace(self, landmark=next(filter(Path.exists, (self.output / RUN, self.output))))

    def check_storage(self) -> None:
        if self.landmark is not None and not self.landmark.exists():
            raise InputError(f"it cannot see {self.landmark}; every machine needs the output folder at the same path")

    def rate(self, own: int) -> int:
        """The sample rate at which a recording is processed."""
        return self.settings.sample_rate or own

    def is_blockwise(self, audio: Audio) -> bool:
        return self.settings.track or self.settings.turns or not is_clip(audio.least_samples, audio.sample_rate)


@dataclass(frozen=True)
class Outcome:
    recording: Recording
    result: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    skipped: bool = False  # finished by an earlier run or, with no result, a file that cannot be read here
    disk_full: bool = False
    out_of_memory: bool = False
    blames_worker: bool = False  # another worker may succeed

    @classmethod
    def failure(cls, recording: Recording, error: Exception) -> "Outcome":
        disk_full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
        return cls(
            recording,
            error=describe(error),
            disk_full=disk_full,
            out_of_memory=is_out_of_memory(error),
            blames_worker=is_workers_fault(error),
        )

    @property
    def is_new(self) -> bool:
        return not (self.error or self.skipped)
