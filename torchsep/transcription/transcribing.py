"""Adds the words to one recording's finished separation."""

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from torchsep.errors import InputError
from torchsep.io.outputs.atomic import replaceable, staged_file
from torchsep.io.outputs.report import write_report
from torchsep.io.outputs.results import REPORT, RESULT, TRANSCRIPTS, own_files, speaker_names, turns_of, write_json
from torchsep.io.outputs.transcripts import Segment, one_line, transcript_files
from torchsep.transcription.cuts import Cut, cuts_of
from torchsep.transcription.whisper import Whisper

BATCH = 16  # cuts
Recogniser = Callable[[list[np.ndarray]], Sequence[str]]
"""Gives the words of each clip. Those are float32, mono, at 16 kHz, and under 30 s long."""


@dataclass(frozen=True)
class Transcription:
    recogniser: Recogniser
    model: str  # by which a rerun knows the recogniser
    language: str | None

    @property
    def settings(self) -> dict[str, str | None]:
        return {"model": self.model, "language": self.language}

    def is_due(self, folder: Path, result: dict[str, Any]) -> bool:
        """Whether this separation has yet to be transcribed. Another model's transcript is an error."""
        stored = result.get("transcript")
        if stored is not None and {key: stored.get(key) for key in self.settings} != self.settings:
            raise InputError(
                f"{folder} was transcribed with the model {stored.get('model')} and the language "
                f"{stored.get('language') or 'detected'}; use another folder, or pass --overwrite"
            )
        return stored is None or not all(os.path.lexists(folder / name) for name in TRANSCRIPTS)

    def add_to(
        self, folder: Path, name: str, result: dict[str, Any], device: str, progress: Callable[[float], None]
    ) -> dict[str, Any]:
        """Returns the new content of result.json."""
        replaceable(folder, own_files(folder).__contains__, TRANSCRIPTS)
        spoken = sorted(self._recognised(cuts_of(folder, result), device, progress), key=lambda one: one[0][2:4])
        speakers, session = speaker_names(result), result.get("id", name)
        segments = [Segment(session, speakers[cut.source], cut.start_s, cut.end_s, words) for cut, words in spoken]
        files = transcript_files(segments)

        sources = [
            {**source, "turns": [turn | {"words": ""} for turn in turns_of(source)]} for source in result["sources"]
        ]
        for cut, words in spoken:
            turn = sources[cut.source]["turns"][cut.turn]
            turn["words"] = f"{turn['words']} {words}".lstrip()
        digests = {file: hashlib.sha256(content).hexdigest() for file, content in files.items()}
        result = {**result, "sources": sources, "transcript": {**self.settings, "sha256": digests}}

        replaceable(folder, own_files(folder).__contains__, TRANSCRIPTS)  # one may have appeared meanwhile
        # The record comes first, so that a rerun after a break knows the files for ours.
        with staged_file(folder / RESULT) as temporary:
            write_json(temporary, result)
        if result["settings"].get("report"):
            with staged_file(folder / REPORT) as temporary:
                write_report(temporary, name, result, segments)
        for file, content in files.items():
            with staged_file(folder / file) as temporary:
                temporary.write_bytes(content)
        return result

    def _recognised(
        self, cuts: Iterator[Cut], device: str, progress: Callable[[float], None]
    ) -> Iterator[tuple[Cut, str]]:
        """The cuts that hold words, without their audio."""
        recognise = replace(self.recogniser, device=device) if isinstance(self.recogniser, Whisper) else self.recogniser
        while batch := list(islice(cuts, BATCH)):
            texts = recognise([cut.audio for cut in batch])
            if isinstance(texts, str) or len(texts) != len(batch) or not all(isinstance(x, str) for x in texts):
                raise InputError(f"the recogniser must return a string for each clip, not {str(texts)[:60]!r}")
            for cut, words in zip(batch, map(one_line, texts), strict=True):
                if words:
                    yield cut._replace(audio=np.zeros(0)), words
            progress(batch[-1].end_s)
