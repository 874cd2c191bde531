"""Each command's writer takes one recording's steps as they arrive, and then describes the result."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.corpus.job import Settings
from torchsep.errors import InputError
from torchsep.geometry.angles import to_angles
from torchsep.io.audio.writing import WavWriter
from torchsep.io.lists.turns import Turn, fitted, speakers_of, with_ids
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

    def add(self, step: Step) -> None:
        tracks = (step.linear_tracks if self.settings.linear else step.tracks).cpu().numpy()
        self.peak = float(np.max([self.peak, tracks.max(initial=0), -tracks.min(initial=0)]))
        if not np.isfinite(self.peak):
            raise InputError("the result is not finite, so nothing was written; is the level beyond 1e15?")
        self._take(step, tracks)
        self.samples += tracks.shape[-1]

    def finish(self, name: str, turns: Sequence[Turn], channels: Sequence[int]) -> Entry:
        """The command's own part of result.json. `turns` are those that the steps followed."""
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
    def finish(self, name: str, turns: Sequence[Turn], channels: Sequence[int]) -> Entry:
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

    def finish(self, name: str, turns: Sequence[Turn], channels: Sequence[int]) -> Entry:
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
            if self.found_turns is not None and self.settings.microphones is not None:
                source["turns"] = [
                    {"start_s": round(start_s, 3), "end_s": round(end_s, 3), **_angles(direction)}
                    for row, start_s, end_s, direction in self.found_turns
                    if row == index and direction is not None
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

    def finish(self, name: str, turns: Sequence[Turn], channels: Sequence[int]) -> Entry:
        result = super().finish(name, turns, channels)
        self._keep_files(self._kept())
        result["sources"] = sources = [
            {"file": self._file(index, results.source_file(index), 1).path.name, **source}
            for index, source in enumerate(result["sources"])
        ]
        result |= self._given_turns(name, turns, sources) if turns else self._found_turns(name, sources)
        common, *own = [None if index is None else channels[index] for index in self.references] or [None]
        for source, row in zip_longest(sources, self._kept()):
            source["reference_channel"] = own[row] if own and row is not None else None
        return result | {"reference_channel": common}

    def _take(self, step: Step, tracks: np.ndarray) -> None:
        super()._take(step, tracks)
        self.references = step.references
        if not self.settings.turns and step.turns is None:
            self.powers.append(frame_power(step.tracks.cpu().numpy(), self.hop_length))
        for index, track in enumerate(tracks):
            self._file(index, results.source_file(index), 1).write(track[None])

    def _found_turns(self, name: str, sources: list[Entry]) -> Entry:
        assert self.folder is not None
        duration_s, turns = self.samples / self.sample_rate, []
        if self.found_turns is None:
            power = torch.cat([pad(power, (0, 0, 0, len(self.powers[-1]) - len(power))) for power in self.powers], -1)
            power = pad(power[self._kept()], (0, 0, 0, len(sources) - len(self._kept())))
            activity = active_intervals(power, self.hop_length / self.sample_rate, duration_s)
        else:
            activity = [[] for _ in sources]
            for row, start_s, end_s, _ in self.found_turns:
                activity[row].append([round(start_s, 3), round(min(end_s, duration_s), 3)])
        results.write_rttm(self.folder / results.RTTM, name, {f"source_{k}": own for k, own in enumerate(activity)})
        for index, (source, intervals) in enumerate(zip(sources, activity, strict=True)):
            source["active_s"] = intervals
            if self.settings.clips:
                source["speaker"] = results.found_speaker(name, index)
                turns += results.found_turns(name, index, intervals)
        return {"clips": [turn.as_json() for turn in fitted(turns, duration_s)[0]]} if self.settings.clips else {}

    def _given_turns(self, name: str, turns: Sequence[Turn], sources: list[Entry]) -> Entry:
        assert self.folder is not None
        # A damaged file may have ended before its header said.
        within = with_ids(fitted(turns, self.samples / self.sample_rate)[0], name)
        for source, speaker in zip(sources, speakers_of(turns), strict=True):
            source |= {"speaker": speaker, "active_s": [[t.start_s, t.end_s] for t in within if t.speaker == speaker]}
        results.write_rttm(self.folder / results.RTTM, name, {own["speaker"]: own["active_s"] for own in sources})
        return {"clips" if self.settings.clips else "turns": [turn.as_json() for turn in within]}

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
