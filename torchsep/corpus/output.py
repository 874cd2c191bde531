"""Writes one recording's result as its steps arrive."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

import torchsep
from torchsep.corpus.job import Settings
from torchsep.errors import InputError
from torchsep.geometry.angles import to_angles
from torchsep.io import results
from torchsep.io.recording import Recording
from torchsep.io.turns import Turn, digest, fitted, speakers_of, with_ids
from torchsep.io.wav_writer import WavWriter
from torchsep.streaming.activity import active_intervals, frame_power
from torchsep.streaming.engine import Step
from torchsep.streaming.talkers import strongest
from torchsep.streaming.tracking import paths


class ResultWriter:
    """A recording that was processed in one piece is a single step. With no `folder`, nothing is written."""

    def __init__(self, folder: Path | None, settings: Settings, sample_rate: int, hop_length: int) -> None:
        self.folder, self.settings, self.sample_rate, self.hop_length = folder, settings, sample_rate, hop_length
        self.files: list[WavWriter] = []
        self.powers: list[Tensor] = []
        self.directions: list[Tensor] = []
        self.times_s: list[float] = []
        self.samples, self.peak = 0, 0.0
        self.energies: Sequence[float] = ()
        self.reference: int | None = None

    def add(self, step: Step) -> None:
        tracks = (step.linear_tracks if self.settings.linear else step.tracks).cpu().numpy()
        self.peak = float(np.max([self.peak, tracks.max(initial=0), -tracks.min(initial=0)]))
        if not np.isfinite(self.peak):
            raise InputError("the result is not finite, so nothing was written; is the level beyond 1e15?")
        self.directions.append(step.directions.cpu())
        self.energies, self.reference = step.energies, step.reference
        self.times_s.append(round(step.time_s, 3))
        if self.settings.command == "dereverb":
            self._file(0, results.DRY, len(tracks)).write(tracks)
        elif self.settings.command == "separate":
            if not self.settings.turns:
                self.powers.append(frame_power(step.tracks.cpu().numpy(), self.hop_length))
            for index, track in enumerate(tracks):
                self._file(index, results.source_file(index), 1).write(track[None])
        self.samples += tracks.shape[-1]

    def finish(self, recording: Recording, turns: Sequence[Turn], facts: dict[str, Any]) -> dict[str, Any]:
        """The content of result.json, which holds `facts` too. `turns` are those that the steps followed."""
        result: dict[str, Any] = {"file": results.DRY} if self.settings.command == "dereverb" else self._talkers()
        if self.settings.command == "separate":
            name = recording.id or recording.name
            result |= self._given(name, turns, result["sources"]) if turns else self._found(name, result["sources"])
            result["reference_channel"] = None if self.reference is None else facts["channels"][self.reference]
        result |= {"sample_rate": self.sample_rate, "num_samples": self.samples, **facts}
        known = {"id": recording.id, "turns_digest": digest(recording.turns)}
        result |= {key: value for key, value in known.items() if value is not None}
        return result | {"settings": self.settings.as_json(), "torchsep_version": torchsep.__version__}

    def _talkers(self) -> dict[str, Any]:
        kept = list(range(len(self.directions[-1])))
        if self.energies and not self.settings.azimuth_deg:
            kept = strongest(self.energies, self.settings.num_sources)
        found = len(kept)
        count = max(found, self.settings.num_sources or 0) if found and not self.settings.azimuth_deg else found
        # A talker that was asked for and never spoke has a silent track and no direction.
        sources: list[dict[str, Any]] = [{"azimuth_deg": None, "elevation_deg": None} for _ in range(count)]
        for source, path in zip(sources, paths(self.directions)[kept], strict=False):
            source |= _angles(path.mean(0) if self.settings.track else path[-1])
            if self.settings.track:
                source["track"] = [{"time_s": t, **_angles(d)} for t, d in zip(self.times_s, path, strict=True)]
        if self.settings.command == "separate":
            self._keep_files(kept)
            names = (self._file(index, results.source_file(index), 1).path.name for index in range(count))
            sources = [{"file": name, **source} for name, source in zip(names, sources, strict=True)]
        if self.powers:
            power = torch.cat([pad(power, (0, 0, 0, len(self.powers[-1]) - len(power))) for power in self.powers], -1)
            power = pad(power[kept], (0, 0, 0, count - found))
            activity = active_intervals(power, self.hop_length / self.sample_rate, self.samples / self.sample_rate)
            sources = [source | {"active_s": intervals} for source, intervals in zip(sources, activity, strict=True)]
        return {"num_sources": found, "sources": sources}

    def _found(self, name: str, sources: list[dict[str, Any]]) -> dict[str, Any]:
        assert self.folder is not None
        activity = {f"source_{index}": source["active_s"] for index, source in enumerate(sources)}
        results.write_rttm(self.folder / results.RTTM, name, activity)
        if not self.settings.clips:
            return {}
        turns = []
        for index, source in enumerate(sources):
            source["speaker"] = results.found_speaker(name, index)
            turns += results.found_turns(name, index, source["active_s"])
        return {"clips": [turn.as_json() for turn in fitted(turns, self.samples / self.sample_rate)[0]]}

    def _given(self, name: str, turns: Sequence[Turn], sources: list[dict[str, Any]]) -> dict[str, Any]:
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

    def _file(self, index: int, name: str, channels: int) -> WavWriter:
        """A track that begins late is silent until then."""
        if index == len(self.files):
            assert self.folder is not None
            self.files.append(file := WavWriter(self.folder / name, self.sample_rate, channels))
            while missing := min(self.samples - file.samples, 2**20):
                file.write(np.zeros((channels, missing), np.float32))
        return self.files[index]


def _angles(direction: Tensor) -> dict[str, float | None]:
    if direction.isnan().any():
        return {"azimuth_deg": None, "elevation_deg": None}
    azimuth, elevation = to_angles(direction)
    return {"azimuth_deg": round(float(azimuth), 2) % 360, "elevation_deg": round(float(elevation), 2) + 0.0}
