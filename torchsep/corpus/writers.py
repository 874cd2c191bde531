"""Each command's writer takes one recording's steps as they arrive, and then describes the result."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from torchsep.corpus.item import Item
from torchsep.corpus.job import Settings
from torchsep.corpus.participants import owners
from torchsep.corpus.rating import Rating, side_by_side
from torchsep.errors import InputError
from torchsep.findings import Finding
from torchsep.geometry.angles import to_angles
from torchsep.io.audio.writing import WavWriter
from torchsep.io.lists.turns import SHORTEST_S, Turn, fitted, speakers_of, with_ids
from torchsep.io.outputs import results
from torchsep.pipeline import windows
from torchsep.pipeline.windows import Step
from torchsep.streaming.activity import active_intervals, frame_power
from torchsep.streaming.talkers import strongest
from torchsep.streaming.tracking import paths

Entry = dict[str, Any]


@dataclass
class Writer:
    """A recording that was processed in one piece is a single step. Only directions need no `folder`."""

    folder: Path | None
    settings: Settings
    sample_rate: int
    hop_length: int
    samples: int = 0
    peak: float = 0.0
    files: list[WavWriter] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    def add(self, step: Step) -> None:
        tracks = (step.linear_tracks if self.settings.linear else step.tracks).cpu().numpy()
        self.peak = float(np.max([self.peak, tracks.max(initial=0), -tracks.min(initial=0)]))
        if not np.isfinite(self.peak):
            raise InputError("the result is not finite, so nothing was written; is the level beyond 1e15?")
        self._take(step, tracks)
        self.samples += tracks.shape[-1]
        self.findings += step.findings

    def finish(self, item: Item) -> Entry:
        """The command's own part of result.json."""
        raise NotImplementedError

    def _take(self, step: Step, tracks: np.ndarray) -> None:
        raise NotImplementedError

    def _file(self, index: int, name: str, channels: int) -> WavWriter:
        """A track that begins late is silent until then."""
        if index == len(self.files):
            assert self.folder is not None
            self.files.append(file := WavWriter(self.folder / name, self.sample_rate, channels))
            while missing := min(self.samples - file.samples, 2**20):
                file.write(np.zeros((channels, missing), np.float32))
        return self.files[index]


class DryWriter(Writer):
    def finish(self, item: Item) -> Entry:
        return {"file": results.DRY}

    def _take(self, step: Step, tracks: np.ndarray) -> None:
        self._file(0, results.DRY, len(tracks)).write(tracks)


@dataclass
class DirectionWriter(Writer):
    directions: list[Tensor] = field(default_factory=list)
    times_s: list[float] = field(default_factory=list)
    energies: Sequence[float] = ()
    confidences: Sequence[float] = ()
    found_turns: Sequence[windows.Turn] | None = None

    def finish(self, item: Item) -> Entry:
        found = len(kept := self._kept())
        count = max(found, self.settings.num_sources or 0) if found and not self.settings.azimuth_deg else found
        # A talker that was asked for and never spoke has a silent track and no direction.
        sources: list[Entry] = [{"azimuth_deg": None, "elevation_deg": None, "confidence": None} for _ in range(count)]
        for source, index, path in zip(sources, kept, paths(self.directions)[kept], strict=False):
            if self.confidences and np.isfinite(self.confidences[index]):
                source["confidence"] = round(self.confidences[index], 3)
            source |= _angles(path.mean(0) if self.settings.track else path[-1])
            if self.settings.track:
                source["track"] = [{"time_s": t, **_angles(d)} for t, d in zip(self.times_s, path, strict=True)]
            if self.found_turns is not None:
                duration_s = self.samples / self.sample_rate
                source["turns"] = [
                    {"start_s": round(start_s, 3), "end_s": round(min(end_s, duration_s), 3), **_angles(direction)}
                    for row, start_s, end_s, direction in self.found_turns
                    if row == index and direction is not None and start_s < duration_s - SHORTEST_S
                ]
        return {"num_sources": found, "sources": sources}

    def _take(self, step: Step, tracks: np.ndarray) -> None:
        self.directions.append(step.directions.cpu())
        self.times_s.append(round(step.time_s, 3))
        self.energies, self.confidences, self.found_turns = step.energies, step.confidences, step.turns

    def _kept(self) -> list[int]:
        if self.energies and not self.settings.azimuth_deg:
            return strongest(self.energies, self.settings.num_sources)
        return list(range(len(self.directions[-1])))


@dataclass
class TrackWriter(DirectionWriter):
    powers: list[Tensor] = field(default_factory=list)
    references: Sequence[int | None] = ()

    def __post_init__(self) -> None:
        self.rating = Rating(self.sample_rate)

    def finish(self, item: Item) -> Entry:
        assert self.folder is not None
        result, kept, name = super().finish(item), self._kept(), item.recording.id or item.recording.name
        self._keep_files(kept)
        result["sources"] = sources = [
            {"file": self._file(index, results.source_file(index), 1).path.name, **source}
            for index, source in enumerate(result["sources"])
        ]
        turns = self._given_turns(name, item.turns, sources) if item.turns else self._found_turns(name, item, sources)
        speakers = results.speaker_names(result | {"settings": self.settings.as_json()})
        activity = dict(zip(speakers, (source["active_s"] for source in sources), strict=True))
        results.write_rttm(self.folder / results.RTTM, name, activity)

        channels = item.audio.channels
        common, *own = [None if index is None else channels[index] for index in self.references] or [None]
        for source, row in zip_longest(sources, kept):
            source["reference_channel"] = own[row] if own and row is not None else None
            source["snr_db"] = None if row is None else self.rating.snr_db(row)
            source["turns"] = [self._rated(turn, row) for turn in results.turns_of(source)]
        if self.settings.clips:
            rows = {source["speaker"]: row for source, row in zip(sources, kept, strict=False)}
            result["clips"] = [self._rated(turn.as_json(), rows[turn.speaker]) for turn in turns]
        elif item.turns:
            result["turns"] = [turn.as_json() for turn in turns]
        return result | {"reference_channel": common}

    def _take(self, step: Step, tracks: np.ndarray) -> None:
        super()._take(step, tracks)
        self.references = step.references
        self.rating.add(step.linear_tracks if self.settings.linear else step.tracks)
        if not self.settings.turns and step.turns is None:
            self.powers.append(frame_power(step.tracks.cpu().numpy(), self.hop_length))
        for index, track in enumerate(tracks):
            self._file(index, results.source_file(index), 1).write(track[None])

    def _rated(self, turn: Entry, row: int) -> Entry:
        return turn | {"snr_db": self.rating.snr_db(row, turn["start_s"], turn["end_s"])}

    def _found_turns(self, name: str, item: Item, sources: list[Entry]) -> list[Turn]:
        duration_s, kept = self.samples / self.sample_rate, self._kept()
        if self.found_turns is None:
            power = pad(side_by_side(self.powers)[kept], (0, 0, 0, len(sources) - len(kept)))
            activity = active_intervals(power, self.hop_length / self.sample_rate, duration_s)
        else:
            activity = [[[turn["start_s"], turn["end_s"]] for turn in source.get("turns", ())] for source in sources]
        own_files = {}
        if self.settings.microphones is None:
            own_files = owners(item, self.rating.energies.sum(0)[kept].numpy(), self.rating.hop_length)
        for index, (source, intervals) in enumerate(zip(sources, activity, strict=True)):
            source["active_s"] = intervals
            if index in own_files:
                source["speaker"], source["own_file"] = own_files[index]
            elif self.settings.clips:
                source["speaker"] = results.found_speaker(name, index)
        turns = (turn for index, source in enumerate(sources) for turn in results.found_turns(name, index, source))
        return sorted(turns, key=lambda turn: (turn.start_s, turn.end_s))

    def _given_turns(self, name: str, turns: Sequence[Turn], sources: list[Entry]) -> list[Turn]:
        # A damaged file may have ended before its header said.
        within = with_ids(fitted(turns, self.samples / self.sample_rate)[0], name)
        for source, speaker in zip(sources, speakers_of(turns), strict=True):
            source |= {"speaker": speaker, "active_s": [[t.start_s, t.end_s] for t in within if t.speaker == speaker]}
        return within

    def _keep_files(self, kept: list[int]) -> None:
        for index, file in enumerate(self.files):
            if index in kept:
                file.path = file.path.replace(file.path.with_name(results.source_file(kept.index(index))))
            else:
                file.path.unlink()
        self.files = [self.files[index] for index in kept]


def _angles(direction: Tensor) -> dict[str, float | None]:
    if direction.isnan().any():
        return {"azimuth_deg": None, "elevation_deg": None}
    azimuth, elevation = to_angles(direction)
    return {"azimuth_deg": round(float(azimuth), 2) % 360, "elevation_deg": round(float(elevation), 2) + 0.0}
