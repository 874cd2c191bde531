"""Each command as an object: what it computes, in batches or block by block, and what it writes."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import ClassVar

import torch
from torch import Tensor

from torchsep.corpus.job import Job, Settings
from torchsep.corpus.writers import DirectionWriter, DryWriter, TrackWriter, Writer
from torchsep.errors import InputError, InputWarning
from torchsep.functional.channels.wiring import microphone_places
from torchsep.geometry import MicArray
from torchsep.geometry.angles import to_vectors
from torchsep.io.audio.recording import Audio
from torchsep.io.audio.writing import MOST_FLAC_CHANNELS
from torchsep.io.lists.turns import Turn, speakers_of
from torchsep.io.outputs.index import AUDIO_LISTS, KALDI_LISTS, SUPERVISIONS
from torchsep.pipeline import Dereverberator, Localization, Localizer, Separation, Separator, collate
from torchsep.pipeline.base import Pipeline, check_array
from torchsep.pipeline.front.entry import microphone_channels
from torchsep.pipeline.notices import ItemWarning
from torchsep.streaming.alignment import run_in_step
from torchsep.streaming.engine import Step
from torchsep.streaming.guiding import Guiding
from torchsep.streaming.schedule import GIVEN_TURNS, LONG_FILE, TRACKING, Schedule
from torchsep.streaming.tasks import Aiming, Locating, Separating, Task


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

    def __init__(self, settings: Settings, sample_rate: int, device: str) -> None:
        self.settings, self.sample_rate, self.device = settings, sample_rate, device
        self.pipeline = self._build(sample_rate).to(device)

    @torch.inference_mode()
    def run_batch(self, recordings: Sequence[Sequence[Tensor]]) -> list[Step]:
        """One step for each recording, which comes as its blocks (channel, time)."""
        batch, lengths = collate([torch.cat([block.to(self.device) for block in blocks], -1) for blocks in recordings])
        steps = []
        for step, length in zip(self._whole(batch, lengths), lengths.tolist(), strict=True):
            tracks = step.tracks[:, :length].cpu()
            linear = step.linear_tracks[:, :length].cpu() if self.settings.linear else tracks  # else it is not written
            steps.append(step._replace(tracks=tracks, linear_tracks=linear, time_s=length / self.sample_rate / 2))
        return steps

    def run_blockwise(
        self, read: Callable[[], Iterable[Tensor]], turns: Sequence[Turn], shortening: int
    ) -> Iterator[Step]:
        """`read` gives the recording's blocks from the start, and is called more than once.

        The engine's blocks are `shortening` times shorter than usual, for a device that is short of memory.
        """
        schedule = TRACKING if self.settings.track else GIVEN_TURNS if turns else LONG_FILE
        history_s = max(LONG_FILE.history_s, schedule.history_s / shortening)  # most of what tracking holds
        schedule = replace(schedule, block_s=schedule.block_s / shortening, history_s=history_s)
        return run_in_step(self._task(schedule, turns), lambda: (block.to(self.device) for block in read()))

    def _build(self, sample_rate: int) -> Pipeline:
        raise NotImplementedError

    def _whole(self, batch: Tensor, lengths: Tensor) -> list[Step]:
        """A step for each item, with its padding."""
        raise NotImplementedError

    def _task(self, schedule: Schedule, turns: Sequence[Turn]) -> Task:
        raise NotImplementedError


class _Dereverb(Command):
    writer = DryWriter

    @staticmethod
    def check_channels(settings: Settings, count: int) -> None:
        if settings.audio_format == "flac" and count > MOST_FLAC_CHANNELS:
            raise InputError(f"FLAC holds {MOST_FLAC_CHANNELS} channels, not {count}; use pcm16")

    def _build(self, sample_rate: int) -> Pipeline:
        return Dereverberator(sample_rate, self.settings.preset)

    def _whole(self, batch: Tensor, lengths: Tensor) -> list[Step]:
        return [Step(dry, dry, torch.zeros(0, 3), 0) for dry in self.pipeline(batch, lengths)]

    def _task(self, schedule: Schedule, turns: Sequence[Turn]) -> Task:
        return Task(self.pipeline, schedule)


class _Locate(Command):
    pipeline: Localizer
    writer = DirectionWriter

    def _build(self, sample_rate: int) -> Pipeline:
        array = _array(self.settings)
        check_array(array, "locating talkers")
        assert array is not None
        return Localizer(array, sample_rate, self.settings.num_sources, self.settings.preset)

    def _whole(self, batch: Tensor, lengths: Tensor) -> list[Step]:
        return _described(self.pipeline(batch, lengths), batch[0, :0])

    def _task(self, schedule: Schedule, turns: Sequence[Turn]) -> Task:
        return Locating(self.pipeline, schedule)


class _Separate(Command):
    pipeline: Separator
    writer = TrackWriter
    takes_turns = True

    def _build(self, sample_rate: int) -> Pipeline:
        settings, array = self.settings, _array(self.settings)
        check_array(array, "--azimuth" if settings.azimuth_deg else None)
        separator = Separator(array, sample_rate, settings.num_sources, settings.preset)
        if settings.azimuth_deg:
            separator.check_num_sources(len(settings.azimuth_deg))
        if settings.turns:
            separator.check_beamformer("turns")
        return separator

    def _whole(self, batch: Tensor, lengths: Tensor) -> list[Step]:
        settings = self.settings
        result = self.pipeline(batch, lengths, azimuth_deg=settings.azimuth_deg, elevation_deg=settings.elevation_deg)
        references = [[]] * len(batch) if result._references is None else result._references.tolist()
        counts = result.num_sources.tolist()
        items = zip(_described(result, batch), result.sources, result.linear_sources, references, counts, strict=True)
        return [
            step._replace(
                tracks=tracks[:count], linear_tracks=linear[:count], references=own[: count + 1] if count else ()
            )
            for step, tracks, linear, own, count in items
        ]

    def _task(self, schedule: Schedule, turns: Sequence[Turn]) -> Task:
        if turns:
            rows = {speaker: row for row, speaker in enumerate(speakers_of(turns))}
            return Guiding(self.pipeline, schedule, [(rows[turn.speaker], turn.start_s, turn.end_s) for turn in turns])
        if self.settings.azimuth_deg:
            return Aiming(self.pipeline, schedule, self.settings.azimuth_deg, self.settings.elevation_deg)
        return Separating(self.pipeline, schedule)


COMMANDS: dict[str, type[Command]] = {"separate": _Separate, "dereverb": _Dereverb, "locate": _Locate}


def command_of(settings: Settings) -> type[Command]:
    return COMMANDS[settings.command]


def select_channels(job: Job, audio: Audio) -> None:
    settings = job.settings
    if settings.channels is not None:
        audio.select(settings.channels)
    elif settings.microphones is not None:
        cure = "select them with --channels, or in the array file"
        picked = microphone_channels(len(settings.microphones), job.array_channels, len(audio.channels), cure)
        if picked is not None and len(picked) < len(audio.channels):
            for start in islice(audio.blocks(2**19), 1):
                picked = tuple(microphone_places(torch.from_numpy(start), picked).tolist())
        audio.select(audio.channels if picked is None else [audio.channels[channel] for channel in picked])
    command_of(settings).check_channels(settings, len(audio.channels))


def _array(settings: Settings) -> MicArray | None:
    return None if settings.microphones is None else MicArray(settings.microphones, allow_wide=True)


def _described(result: Localization | Separation, tracks: Tensor) -> list[Step]:
    """A step for each item, with its talkers' directions and confidences."""
    assert result.confidence is not None
    vectors = to_vectors(result.azimuth_deg, result.elevation_deg).cpu()
    items = zip(vectors, result.confidence.tolist(), result.num_sources.tolist(), strict=True)
    return [Step(tracks, tracks, where[:count], 0, confidences=sure[:count]) for where, sure, count in items]


@contextmanager
def collected_warnings(items: int, channels: Sequence[int]) -> Iterator[list[list[str]]]:
    """Gives each item's input warnings, once the block has ended. `channels` are the microphones' numbers.

    Any other warning is passed on.
    """
    texts: list[list[str]] = [[] for _ in range(items)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        yield texts
    for entry in caught:
        if isinstance(warning := entry.message, ItemWarning):
            own = texts[warning.item[0] if warning.item else 0]
            if (text := warning.text(channels)) not in own:
                own.append(text)
        else:
            warnings.showwarning(warning, entry.category, entry.filename, entry.lineno)
