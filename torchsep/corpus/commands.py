"""Each command as an object: what it computes, in batches or window by window, and what it writes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsep.channels.wiring import microphone_places
from torchsep.corpus.job import Job, Settings
from torchsep.corpus.writers import DirectionWriter, DryWriter, TrackWriter, Writer
from torchsep.errors import InputError
from torchsep.findings import Finding
from torchsep.geometry import MicArray
from torchsep.geometry.angles import to_vectors
from torchsep.io.audio.recording import Audio
from torchsep.io.audio.writing import MOST_FLAC_CHANNELS, SUFFIXES
from torchsep.io.lists.turns import Turn, speakers_of
from torchsep.io.outputs.index import AUDIO_LISTS, KALDI_LISTS, SUPERVISIONS
from torchsep.pipeline import Dereverberator, Localization, Localizer, Separation, Separator, collate, windows
from torchsep.pipeline.base import Pipeline, check_array
from torchsep.pipeline.entry import microphone_channels
from torchsep.pipeline.given import Given, as_aims, check_aims, microphone_index
from torchsep.pipeline.meeting import Meeting
from torchsep.pipeline.presets import Blocks
from torchsep.pipeline.recording import Recording
from torchsep.pipeline.separator import NO_REFERENCE
from torchsep.pipeline.survey import Read
from torchsep.pipeline.windows import Step
from torchsep.streaming.schedule import TRACKING, Schedule
from torchsep.streaming.tasks import Locating, Separating
from torchsep.streaming.tracking import run_in_step


class Options(NamedTuple):
    """For one recording that is taken window by window."""

    turns: Sequence[Turn]
    reference: int | None  # among the microphones
    shortening: int  # of the windows, for a device that is short of memory
    listened: Callable[[float], None]  # is told the seconds, before any step comes


class Command:
    """One command's pipeline at one sample rate."""

    pipeline: Pipeline
    writer: ClassVar[type[Writer]]
    takes_turns = False

    @classmethod
    def lists(cls, settings: Settings) -> tuple[str, ...]:
        """The files of a run's index."""
        return (*AUDIO_LISTS, *[SUPERVISIONS] * cls.takes_turns, *KALDI_LISTS * settings.lists_turns)

    @staticmethod
    def check_channels(settings: Settings, count: int) -> None:
        microphone_channels(count, None, count)

    def __init__(self, job: Job, sample_rate: int) -> None:
        self.settings, self.sample_rate, self.device = job.settings, sample_rate, job.device
        self.pipeline = self.build(job.settings, sample_rate, job.blocks).to(job.device)

    @torch.inference_mode()
    def run_batch(self, recordings: Sequence[Sequence[Tensor]], reference: int | None) -> list[Step]:
        """One step for each recording, which comes as its blocks (channel, time)."""
        batch, lengths = collate([torch.cat([block.to(self.device) for block in blocks], -1) for blocks in recordings])
        whole, findings = self._whole(batch, lengths, reference)
        steps = []
        for index, (step, length) in enumerate(zip(whole, lengths.tolist(), strict=True)):
            step = step._replace(findings=[finding for finding in findings if finding.item == (index,)])
            tracks = step.tracks[:, :length].cpu()
            linear = step.linear_tracks[:, :length].cpu() if self.settings.linear else tracks  # else it is not written
            steps.append(step._replace(tracks=tracks, linear_tracks=linear, time_s=length / self.sample_rate / 2))
        return steps

    @torch.inference_mode()
    def run_long(self, read: Read, options: Options) -> Iterator[Step]:
        """`read` gives the recording's blocks from the start, and is called more than once."""

        def on_device() -> Iterator[Tensor]:
            return (block.to(self.device).contiguous() for block in read())

        yield from self._long(on_device, options)

    @staticmethod
    def build(settings: Settings, sample_rate: int, blocks: Blocks) -> Pipeline:
        raise NotImplementedError

    def _whole(self, batch: Tensor, lengths: Tensor, reference: int | None) -> tuple[list[Step], Sequence[Finding]]:
        """A step for each item, with its padding, and the findings about them all."""
        raise NotImplementedError

    def _long(self, read: Read, options: Options) -> Iterator[Step]:
        raise NotImplementedError


class _Dereverb(Command):
    pipeline: Dereverberator
    writer = DryWriter

    @staticmethod
    def check_channels(settings: Settings, count: int) -> None:
        if SUFFIXES[settings.audio_format] == ".flac" and count > MOST_FLAC_CHANNELS:
            raise InputError(f"FLAC holds {MOST_FLAC_CHANNELS} channels, not {count}; use pcm16 or pcm24")

    @staticmethod
    def build(settings: Settings, sample_rate: int, blocks: Blocks) -> Pipeline:
        return Dereverberator(sample_rate, settings.preset, check_input=True, **blocks)

    def _whole(self, batch: Tensor, lengths: Tensor, reference: int | None) -> tuple[list[Step], Sequence[Finding]]:
        items, findings = self.pipeline.with_findings(batch, lengths)
        return [Step(dry, dry, torch.zeros(0, 3), 0) for dry in items], findings

    def _long(self, read: Read, options: Options) -> Iterator[Step]:
        return Recording(self.pipeline, read, options.shortening).dry_steps()


class _Locate(Command):
    pipeline: Localizer
    writer = DirectionWriter

    @staticmethod
    def build(settings: Settings, sample_rate: int, blocks: Blocks) -> Pipeline:
        array = _array(settings)
        check_array(array, "locating talkers")
        assert array is not None
        return Localizer(array, sample_rate, settings.num_sources, settings.preset, check_input=True, **blocks)

    def _whole(self, batch: Tensor, lengths: Tensor, reference: int | None) -> tuple[list[Step], Sequence[Finding]]:
        result, findings = self.pipeline.with_findings(batch, lengths)
        return _described(result, batch[0, :0]), findings

    def _long(self, read: Read, options: Options) -> Iterator[Step]:
        if self.settings.track:
            return run_in_step(Locating(self.pipeline, _tracking(options.shortening)), read)
        meeting = Meeting(self.pipeline, read, options.shortening)
        turns, directions, confidence, _ = meeting.find_people(self.settings.num_sources, options.listened)
        no_tracks, samples = torch.zeros(0, meeting.survey.samples), meeting.survey.samples
        step = Step(no_tracks, no_tracks, directions, samples / self.sample_rate, confidences=confidence.tolist())
        return iter([step._replace(findings=meeting.findings(), turns=turns if self.pipeline.confirms else None)])


class _Separate(Command):
    pipeline: Separator
    writer = TrackWriter
    takes_turns = True

    @staticmethod
    def build(settings: Settings, sample_rate: int, blocks: Blocks) -> Pipeline:
        array = _array(settings)
        check_array(array, "--azimuth" if settings.azimuth_deg else None)
        separator = Separator(array, sample_rate, settings.num_sources, settings.preset, check_input=True, **blocks)
        if settings.azimuth_deg:
            separator.check_num_sources(len(settings.azimuth_deg))
        if settings.turns:
            separator.check_beamformer("turns")
        return separator

    def _whole(self, batch: Tensor, lengths: Tensor, reference: int | None) -> tuple[list[Step], Sequence[Finding]]:
        given = Given(self.settings.azimuth_deg, self.settings.elevation_deg)
        result, common, findings, turns = self.pipeline.with_findings(batch, lengths, given, reference, with_turns=True)
        channels = torch.cat([common, result.reference_channel], -1).tolist()
        references = [[None if channel == NO_REFERENCE else channel for channel in own] for own in channels]
        counts = result.num_sources.tolist()
        described = [step._replace(turns=own) for step, own in zip(_described(result, batch), turns, strict=True)]
        items = zip(described, result.sources, result.linear_sources, references, counts, strict=True)
        return [
            step._replace(
                tracks=tracks[:count], linear_tracks=linear[:count], references=own[: count + 1] if count else ()
            )
            for step, tracks, linear, own, count in items
        ], findings

    def _long(self, read: Read, options: Options) -> Iterator[Step]:
        settings, (turns, reference, shortening, listened) = self.settings, options
        if settings.track:
            return run_in_step(Separating(self.pipeline, _tracking(shortening), reference=reference), read)
        meeting = Meeting(self.pipeline, read, shortening, reference, ["linear" if settings.linear else "filtered"])
        if turns:
            rows = {speaker: row for row, speaker in enumerate(speakers_of(turns))}
            spoken = [windows.Turn(rows[turn.speaker], turn.start_s, turn.end_s) for turn in turns]
            return meeting.steps_of_turns(spoken, len(rows))
        if settings.azimuth_deg:
            aims = as_aims(settings.azimuth_deg, settings.elevation_deg, torch.zeros(1, 1, device=self.device))
            meeting.note(*check_aims(aims, settings.num_sources))
            return meeting.aimed_steps(aims)
        return meeting.steps_of_people(meeting.find_people(settings.num_sources, listened))


def _tracking(shortening: int) -> Schedule:
    """Its history is most of what tracking holds."""
    return replace(TRACKING, block_s=TRACKING.block_s / shortening, history_s=max(2, TRACKING.history_s / shortening))


COMMANDS: dict[str, type[Command]] = {"separate": _Separate, "dereverb": _Dereverb, "locate": _Locate}


def command_of(settings: Settings) -> type[Command]:
    return COMMANDS[settings.command]


def select_channels(job: Job, audio: Audio) -> int | None:
    """Select the microphones, and give the place among them of any reference channel that was asked for."""
    settings, listed = job.settings, None
    if settings.channels is not None:
        audio.select(settings.channels)
    elif settings.microphones is not None:
        cure = "select them with --channels, or in the array file"
        picked = microphone_channels(len(settings.microphones), job.array_channels, len(audio.channels), cure)
        listed = picked and [audio.channels[channel] for channel in picked]  # whether or not they have moved
        if picked is not None and len(picked) < len(audio.channels):
            for start in islice(audio.blocks(2**19), 1):
                picked = tuple(microphone_places(torch.from_numpy(start), picked).tolist())
        audio.select(audio.channels if picked is None else [audio.channels[channel] for channel in picked])
    command_of(settings).check_channels(settings, len(audio.channels))
    if settings.reference_channel is None:
        return None
    return microphone_index(settings.reference_channel, listed or audio.channels)


def _array(settings: Settings) -> MicArray | None:
    return None if settings.microphones is None else MicArray(settings.microphones, allow_wide=True)


def _described(result: Localization | Separation, tracks: Tensor) -> list[Step]:
    """A step for each item, with its talkers' directions and confidences."""
    vectors = to_vectors(result.azimuth_deg, result.elevation_deg).cpu()
    items = zip(vectors, result.confidence.tolist(), result.num_sources.tolist(), strict=True)
    return [Step(tracks, tracks, where[:count], 0, confidences=sure[:count]) for where, sure, count in items]
