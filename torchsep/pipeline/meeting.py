"""The way of a long recording, in memory that does not grow with it.

    survey    once: the channels' timing, and changes of the recorder
    listen    each window: a search, and pieces of speech with their place and voice
    decide    once: one clustering of all pieces says who is who
    extract   each window: separated again, guided by those turns

Given turns or directions take the place of the two steps in the middle.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.findings import Finding, Kind, of_items
from torchsep.functional.clustering.subsample import FRAME_STEP
from torchsep.functional.support.host import fetched
from torchsep.functional.support.levels import microphones
from torchsep.functional.support.precision import full_precision
from torchsep.limits import MAX_SPEAKERS
from torchsep.networks.linking import Linking
from torchsep.pipeline import windows as cuts
from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.batches import joined
from torchsep.pipeline.counting import NEAR_MISS
from torchsep.pipeline.deciding import decide, whitened
from torchsep.pipeline.directions import Aims
from torchsep.pipeline.extraction import Tracks
from torchsep.pipeline.front import Prepared
from torchsep.pipeline.given import empty_directions
from torchsep.pipeline.listening import Pieces, background, in_recording
from torchsep.pipeline.long_tracks import LongTracks, Propose
from torchsep.pipeline.people import People, people_by_direction, people_of
from torchsep.pipeline.proposal import Proposal
from torchsep.pipeline.recording import Recording
from torchsep.pipeline.survey import Read
from torchsep.pipeline.talkers import guided_talkers
from torchsep.pipeline.turns import Heard, Telling, Told, telling_directions, telling_frames, telling_turns
from torchsep.pipeline.windows import Step, Turn, halves

MANY = 4  # people in a window. Time and memory go by their number times its length, so one with more is halved

Progress = Callable[[float], None]
"""Is told how many seconds have been listened to."""


class Meeting(Recording):
    """A recording in which talkers are sought."""

    def __init__(
        self,
        pipeline: TalkerPipeline,
        read: Read,
        shortening: int = 1,
        reference: int | None = None,
        kinds: Sequence[str] = Tracks._fields,
    ) -> None:
        """`reference` and `kinds` are those of `LongTracks`."""
        super().__init__(pipeline, read, shortening)
        self.pipeline, self.reference, self.kinds = pipeline, reference, kinds
        self.misfit = 0.0

    # Listen, and decide

    @full_precision
    @torch.no_grad()
    def find_people(self, asked: int | None, progress: Progress = lambda _: None) -> People:
        people = self._by_voice(asked, progress) if self.pipeline.confirms else self._by_direction(asked, progress)
        if asked is not None and len(people.confidence) < asked:
            self.note(Finding(Kind.EMPTY_TRACKS, figures=(asked, len(people.confidence))))
        return people

    def _by_voice(self, asked: int | None, progress: Progress) -> People:
        listener = self.pipeline.for_listening()
        listening, heard, backgrounds, has_sound = listener.listening, list[Pieces](), torch.zeros(()), False
        for together, prepared in self.prepared(self.windows(cuts.LISTENING), listener.front):
            sources, found = listening.local_sources(prepared.spectra)
            counts = microphones(prepared.spectra.dry), found.candidates.is_talker.sum(-1)
            misfit, gains, live, talkers = fetched(found.misfit, prepared.gain.amax((-2, -1)), *counts)
            for window, pieces, gain in zip(together, listening.pieces(sources), gains.tolist(), strict=True):
                placed, kept = in_recording(pieces, window, len(heard), self.stft, self.rate)
                heard.append(placed._replace(energy=placed.energy * gain**2).at(kept))
            backgrounds = backgrounds + background(sources.subsample)
            self.note(*of_items(Kind.CROWDED, (talkers > live).any()))
            self.misfit, has_sound = self.misfit + misfit.sum(), has_sound or bool(live.any())
            progress(together[-1].core.stop / self.rate)
        pieces = Pieces.joined(heard)
        pieces = pieces.at(pieces.spans_s[:, 0].argsort(stable=True))
        decision = decide(whitened(pieces, backgrounds), Linking(), asked, MAX_SPEAKERS)
        self.note(*of_items(Kind.BAD_GEOMETRY, self.misfit > 0))
        if asked is None:
            near_miss = decision.best_refused > NEAR_MISS
            self.note(*of_items(Kind.NEAR_MISS, near_miss))
            self.note(*of_items(Kind.NOBODY, has_sound and not near_miss and not len(decision.confidence)))
        return people_of(pieces, decision)

    def _by_direction(self, asked: int | None, progress: Progress) -> People:
        sightings = []
        for together, prepared in self.prepared(self.windows(cuts.EXTRACTING), self.pipeline.for_listening().front):
            voted = self.pipeline.find_talkers(prepared.spectra, asked)
            self.note(*voted.findings())
            assert voted.votes is not None
            for window, directions, votes in zip(
                together, voted.directions.cpu(), voted.votes * voted.heard, strict=True
            ):
                times_s = window.core.start / self.rate, window.core.stop / self.rate
                pairs = zip(directions, votes.tolist(), strict=True)
                sightings += [(Turn(0, *times_s, direction), vote) for direction, vote in pairs if vote > 0]
            progress(together[-1].core.stop / self.rate)
        return people_by_direction(sightings, asked)

    # Extract

    def steps_of_people(self, people: People) -> Iterator[Step]:
        count, confidences = len(people.confidence), people.confidence.tolist()
        turns = None
        if people.heard is not None:
            telling = telling_turns(turns := people.turns, self.stft, self.rate)
            steps = self._guided_steps(self.pipeline.for_found_turns(), count, telling, people.heard)
        else:
            telling = telling_directions(people.turns, self.rate)
            steps = self._noted(self._unguided_steps(count, telling, _toward))
        return (step._replace(directions=people.directions, confidences=confidences, turns=turns) for step in steps)

    def steps_of_turns(self, turns: Sequence[Turn], count: int) -> Iterator[Step]:
        return self._guided_steps(self.pipeline.for_voices(), count, telling_turns(turns, self.stft, self.rate))

    def steps_of_activity(self, activity: Tensor) -> Iterator[Step]:
        """For (row, frame), with the whole recording's frames."""
        return self._guided_steps(self.pipeline.for_voices(), len(activity), telling_frames(activity, self.stft))

    def aimed_steps(self, aims: Aims) -> Iterator[Step]:
        """A track for each given direction."""
        count, ever_heard = len(aims.azimuth_deg), torch.zeros_like(aims.azimuth_deg, dtype=torch.bool)

        def aimed(pipeline: TalkerPipeline, prepared: Prepared, _: Sequence[Told]) -> Proposal:
            items = len(prepared.spectra.dry)
            each = Aims._make(None if x is None else x.expand(items, -1) for x in aims)
            talkers, found = pipeline.talkers_toward(prepared.spectra, each)
            ever_heard.logical_or_(talkers.heard[:, :count].any(0))
            if found is None:
                self.note(*talkers.findings())
            else:
                self.misfit += float(found.misfit.sum())
            return talkers

        def verdicts() -> list[Finding]:
            return [*of_items(Kind.BAD_GEOMETRY, self.misfit > 0), *empty_directions(aims, ever_heard)]

        everyone = Told(list(range(count)), torch.zeros(count, 0))
        for step in self._noted(self._unguided_steps(count, lambda _: everyone, aimed), verdicts):
            yield step._replace(directions=aims.directions(step.directions.nan_to_num().to(aims.azimuth_deg)))

    def _guided_steps(
        self, pipeline: TalkerPipeline, count: int, telling: Telling, heard: Heard | None = None
    ) -> Iterator[Step]:
        windows = [
            part
            for window in self.windows(cuts.EXTRACTING)
            for part in (halves(window, self.stft.hop_length) if len(telling(window).rows) > MANY else [window])
        ]
        return self._noted(self._tracks(pipeline).steps(windows, count, telling, partial(_guided, heard)))

    def _unguided_steps(self, count: int, telling: Telling, propose: Propose) -> Iterator[Step]:
        return self._tracks(self.pipeline.for_voices()).steps(self.windows(cuts.EXTRACTING), count, telling, propose)

    def _tracks(self, pipeline: TalkerPipeline) -> LongTracks:
        return LongTracks(pipeline, self, self.reference, self.kinds)

    def _noted(self, steps: Iterator[Step], verdicts: Callable[[], list[Finding]] = list) -> Iterator[Step]:
        """The last one has the findings, with the `verdicts` that need all windows."""
        for step in steps:
            if step.time_s == self.survey.samples / self.rate:
                self.note(*verdicts())
                step = step._replace(findings=self.findings())
            yield step


def _stacked(parts: Sequence[Tensor], length: int) -> Tensor:
    """Each window's (row, ..., last), with as many rows as any has, and this `length` in the last dimension."""
    return joined([pad(part, (0, length - part.shape[-1])).unsqueeze(0) for part in parts], torch.Size([len(parts)]))


def _guided(heard: Heard | None, pipeline: TalkerPipeline, prepared: Prepared, told: Sequence[Told]) -> Proposal:
    dry, masks = prepared.spectra.dry, None
    turns = _stacked([one.known for one in told], dry.shape[-1]).to(dry.real)
    if heard is not None:
        masks = _stacked(list(map(heard.within, told)), math.ceil(dry.shape[-1] / FRAME_STEP)).to(dry.real)
    return guided_talkers(dry, turns, pipeline.bands.sample_rate, pipeline.hop_s, pipeline.onset_directions, masks)


def _toward(_: TalkerPipeline, prepared: Prepared, told: Sequence[Told]) -> Proposal:
    directions = _stacked([one.known for one in told], 3).to(prepared.spectra.dry.real)
    heard = directions.any(-1)
    return Proposal(directions, heard, heard.sum(-1), heard.shape[-1])
