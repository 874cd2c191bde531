"""The whole system: one dry track for each talker."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.findings import Finding, in_batch
from torchsep.functional.stft import frame_count
from torchsep.functional.support.precision import full_precision
from torchsep.geometry import MicArray
from torchsep.geometry.angles import to_angles
from torchsep.pipeline.anchor import Anchor
from torchsep.pipeline.base import TalkerPipeline, check_array
from torchsep.pipeline.batches import groups, joined
from torchsep.pipeline.directions import Aims
from torchsep.pipeline.entry import Batch, as_waveform, enter, listed_channels
from torchsep.pipeline.extraction import Levels, Tracks
from torchsep.pipeline.front import Spectra, restore
from torchsep.pipeline.given import Given, Hints, as_masks, empty_directions, microphone_index
from torchsep.pipeline.meeting import Meeting
from torchsep.pipeline.presets import AnyBlock, blocks_within_turns, replace_blocks, separation_blocks
from torchsep.pipeline.proposal import Proposal, lost_references
from torchsep.pipeline.talkers import guided_talkers, masked_talkers
from torchsep.pipeline.windows import Turn, blocks_of, is_clip

NO_REFERENCE = -1


class Separation(NamedTuple):
    """Talkers in order of rising azimuth, or in the order given. Slots past an item's count hold zeros.

    With no array, they come in order of first speaking, and the angles are NaN.
    """

    sources: Tensor  # (..., source, time)
    linear_sources: Tensor  # the same before any mask or post-filter
    azimuth_deg: Tensor  # (..., source)
    elevation_deg: Tensor  # (..., source)
    num_sources: Tensor  # (...)
    confidence: Tensor  # (..., source): the chance that each is a talker; NaN where the judge did not choose one
    reference_channel: Tensor  # (..., source): the waveform's channel whose sound each track keeps, or -1 for none


class Separated(NamedTuple):
    result: Separation
    common_reference: Tensor  # (..., 1): the best channel for all talkers together
    findings: list[Finding]
    turns: Sequence[Sequence[Turn] | None] = ()  # for each item in a row, where they were asked for and are known


class Separator(TalkerPipeline):
    """Separates and dereverberates the talkers in a multichannel recording.

    Args:
        array: where the microphones are, or None if that is unknown.
        sample_rate: of the waveforms, in hertz.
        num_sources: how many talkers to return at most, which are the strongest; None counts them.
        preset: "quality", "fast" or "paper".
        check_input: look for NaN, overload, a wrong geometry, and channels that are faulty or out of step, and
            repair what can be. These checks read values from the device, so a training loop may turn them off.
        **blocks: a block in place of one of the preset's, or None to leave it out: `stft`, `mclp`,
            `voting`, `music`, `separation`, `post_filter`, `mixture`, `beamformer`, `prediction`,
            `wiener_filter`. Those from `voting` to `post_filter` exist only with an array.
            `torchsep.nn.protocols` says what each takes and returns.
    """

    def __init__(
        self,
        array: MicArray | None,
        sample_rate: int,
        num_sources: int | None = None,
        preset: str = "quality",
        *,
        check_input: bool = True,
        **blocks: AnyBlock,
    ) -> None:
        check_array(array, 'the preset "paper"' if preset == "paper" else None)
        required = ("stft", "beamformer") if array is None else ("stft", "voting", "separation")
        chosen = replace_blocks(separation_blocks(preset, sample_rate, array), blocks, required)
        super().__init__(array, sample_rate, num_sources, check_input, chosen, blocks, chosen["beamformer"] is not None)
        if blocks.keys().isdisjoint(("stft", "mclp", "mixture", "prediction")):
            self.turn_blocks = blocks_within_turns(preset, sample_rate)

    @full_precision
    def forward(
        self,
        waveform: Any,
        lengths: Any = None,
        *,
        azimuth_deg: Any = None,
        elevation_deg: Any = None,
        weights: Tensor | None = None,
        masks: Tensor | None = None,
        activity: Any = None,
        positions: Any = None,
        num_sources: Any = None,
        reference_channel: int | None = None,
    ) -> Separation:
        """Separate (..., channel, time). Over 20 s, that goes window by window, unless masks or weights are given.

        Args:
            lengths: (...), in samples, where the items are padded.
            azimuth_deg: (..., source). Extract the talkers at these azimuths, and suppress any others.
            elevation_deg: (..., source), with `azimuth_deg`; estimated if left out.
            weights: (..., channel or 1, freq, frame), factors on MCLP's l1 weights.
            masks: (..., source, freq, frame) in [0, 1], for the beamformer in place of the pipeline's own.
            activity: (..., source, frame) in [0, 1]: who speaks when. Each row gets a track, which is silent outside
                its turns. The frames are those of `self.stft`, or any number that evenly span the padded waveform.
            positions: (..., microphone, 3) in metres, each item's own. The pipeline's array still sets the directions
                that are searched, so it should be of the same kind (a line, flat or solid) and about the largest.
            num_sources: (...), each item's own number of talkers, up to the pipeline's if it has one.
            reference_channel: the waveform's channel whose sound, level and timing all tracks are to keep.
        """
        given = Given(azimuth_deg, elevation_deg, weights, masks, activity, positions, num_sources)
        # Autograd's bookkeeping takes a twentieth of the time even under `no_grad`. A user's block may keep tensors.
        is_quicker = self.check_input and not (torch.is_grad_enabled() or self.replaced)
        with torch.inference_mode() if is_quicker else nullcontext():
            separated = self.with_findings(waveform, lengths, given, reference_channel)
        self.warn_of(separated.findings)
        return Separation._make(field.clone() for field in separated.result) if is_quicker else separated.result

    @full_precision
    def with_findings(
        self, waveform: Any, lengths: Any, given: Given, reference_channel: int | None, with_turns: bool = False
    ) -> Separated:
        """`with_turns` is for clips, in a batch with one leading dimension."""
        waveform = as_waveform(waveform, self.device)
        listed, reference = listed_channels(self.array, waveform), None
        if reference_channel is not None:
            reference = microphone_index(reference_channel, listed or range(waveform.shape[-2]))
        batch = enter(waveform, lengths, listed, self.check_input)
        hints, findings = self._hints(batch.waveform, given, reference)

        items, parts = list(np.ndindex(*batch.items)), list(groups(batch.waveform))
        is_long = not is_clip(waveform.shape[-1], self.sample_rate)
        if hints.has_spectra or (len(parts) == 1 and not is_long):
            whole = self._clips(batch, hints, with_turns)
            return whole._replace(findings=whole.findings + findings)
        if is_long:
            parts = [slice(item, item + 1) for item in range(len(items))]
        separate = self._recording if is_long else partial(self._clips, with_turns=with_turns)
        separated = [separate(batch.part(part), hints.part(part, batch.items)) for part in parts]
        found = [x for one, part in zip(separated, parts, strict=True) for x in in_batch(one.findings, items[part])]
        turns = [own for one in separated for own in one.turns]
        return Separated(*_joined(separated, batch.items, self.array is not None), found + findings, turns)

    def _hints(self, waveform: Tensor, given: Given, reference: int | None) -> tuple[Hints, list[Finding]]:
        """What was `given`, if this pipeline can follow it; and what is doubtful about it."""
        frames = frame_count(waveform.shape[-1], self.stft.window_length, self.stft.hop_length)
        hints = Hints.of(given, waveform, frames, self.num_sources, reference)
        if hints.positions is not None:
            check_array(self.array, "giving each item its own positions")
        if hints.aims is not None:
            check_array(self.array, "extracting by azimuth")
            self.check_num_sources(hints.aims.azimuth_deg.shape[-1])
        if hints.counts is not None and hints.tracks is not None:
            self.check_num_sources(hints.tracks)
        if hints.activity is not None or hints.masks is not None:
            self.check_beamformer("masks" if hints.activity is None else "turns")
        return hints, hints.check(self.array) if self.check_input else []

    def _clips(self, batch: Batch, hints: Hints, with_turns: bool = False) -> Separated:
        """The stages, in order, for recordings of one window."""
        pipeline = self if hints.positions is None else self.with_positions(hints.positions)
        pipeline = pipeline if hints.has_spectra else pipeline.for_voices()
        anchor = self.anchor(batch) if hints.masks is None and hints.activity is None else Anchor.none(batch)
        prepared = pipeline.prepare(anchor.delayed(batch), anchor.delayed_weights(hints.weights, batch, self.stft))
        spectra = prepared.spectra
        talkers = pipeline._talkers(spectra, hints)
        references = None
        if self.confirms or hints.reference is not None:
            references = talkers.references(spectra.dry, prepared.retimed, hints.reference)
        tracks = pipeline.extraction(spectra, Levels.of(spectra, pipeline.bands.sample_rate), talkers, references)
        people, division = talkers, pipeline.division(talkers, spectra, hints.tracks, hints.counts)
        if division is not None:
            people, references = division.people, references and division.references(references)
            tracks = Tracks(division.beams(tracks.linear), division.tracks(tracks.filtered))
        linear, sources = (
            anchor.undone(restore(x, self.stft, prepared, references and references.own)) for x in tracks
        )

        findings = (
            [*anchor.on_time(prepared.findings, self.sample_rate), *talkers.findings()] if self.check_input else []
        )
        if self.check_input and hints.aims is not None and hints.masks is None:
            findings += empty_directions(hints.aims, talkers.heard.narrow(-1, 0, talkers.outputs))
        if self.check_input and references is not None and hints.reference is not None:
            findings += lost_references(references, hints.reference)
        angles = to_angles(people.directions.narrow(-2, 0, people.outputs))
        channels = torch.full((*batch.items, 1 + people.outputs), NO_REFERENCE, device=sources.device)
        if references is not None:
            channels = batch.callers_channels(torch.cat([references.common, references.own], -1))
        common, own = channels.split([1, people.outputs], -1)
        result = Separation(sources, linear, *angles, people.num_sources, people.confidence_or_nan(), own)
        if not with_turns or talkers.confidence is None:
            return Separated(result, common, findings, [None] * batch.items.numel())
        delays_s = ((anchor.delays + self.stft.window_length / 2) / self.sample_rate).tolist()
        return Separated(result, common, findings, pipeline.listening.turns(talkers, division, delays_s))

    def _talkers(self, spectra: Spectra, hints: Hints) -> Proposal:
        dry, rate = spectra.dry, self.bands.sample_rate
        if hints.activity is not None:
            activity = hints.activity.narrow(-1, 0, dry.shape[-1])
            return guided_talkers(dry, activity, rate, self.hop_s, self.onset_directions)
        if hints.masks is not None:
            return masked_talkers(dry, as_masks(hints.masks, dry, hints.aims), hints.aims, rate, self.onset_directions)
        if hints.aims is not None:
            return self.talkers_toward(spectra, hints.aims)[0]
        return self.find_talkers(spectra, hints.tracks, hints.counts)

    def _recording(self, padded: Batch, hints: Hints) -> Separated:
        """One item of a batch that is longer than a clip. It comes out as it does alone."""
        batch = padded.trimmed()
        is_short = is_clip(batch.waveform.shape[-1], self.sample_rate)
        result, common, findings, _ = self._clips(batch, hints) if is_short else self._meeting(batch, hints)
        spare = padded.waveform.shape[-1] - batch.waveform.shape[-1]
        sources, linear = (pad(tracks, (0, spare)) for tracks in result[:2])
        return Separated(result._replace(sources=sources, linear_sources=linear), common, findings)

    def _meeting(self, batch: Batch, hints: Hints) -> Separated:
        pipeline = self if hints.positions is None else self.with_positions(hints.positions[0])
        meeting, slots = Meeting(pipeline, blocks_of(batch.waveform[0]), reference=hints.reference), 1
        if hints.activity is not None:
            steps = meeting.steps_of_activity(hints.activity[0])
        elif hints.aims is not None:
            steps = meeting.aimed_steps(Aims._make(None if x is None else x[0] for x in hints.aims))
        else:
            asked, slots = hints.tracks if hints.counts is None else int(hints.counts), hints.tracks or 1
            steps = meeting.steps_of_people(meeting.find_people(asked))
        *_, last = done = list(steps)
        sources, linear = (
            torch.cat(parts, -1) for parts in zip(*((x.tracks, x.linear_tracks) for x in done), strict=True)
        )
        count, spare = len(sources), max(0, slots - len(sources))
        directions = pad(last.directions.to(sources), (0, 0, 0, spare), value=torch.nan)
        confidence = sources.new_tensor([*last.confidences, *[torch.nan] * (count + spare - len(last.confidences))])
        channels = torch.full((1, 1 + count + spare), NO_REFERENCE, device=sources.device)
        if self.confirms or hints.reference is not None:
            common = last.references[0] or hints.reference or 0
            known = [common if channel is None else channel for channel in (*last.references, *[None] * spare)]
            channels = batch.callers_channels(channels.new_tensor([known]))
        fields = (
            *(pad(tracks, (0, 0, 0, spare)) for tracks in (sources, linear)),
            *to_angles(directions if self.array is None else directions.nan_to_num()),
            channels.new_tensor(count),
            confidence,
            channels[0, 1:],
        )
        findings = [finding._replace(item=(0,)) for finding in last.findings] if self.check_input else []
        return Separated(Separation._make(field.unsqueeze(0) for field in fields), channels[:, :1], findings)


def _joined(parts: Sequence[Separated], items: torch.Size, has_array: bool) -> tuple[Separation, Tensor]:
    no_angle = 0 if has_array else torch.nan
    empty = 0, 0, no_angle, no_angle, 0, torch.nan, NO_REFERENCE
    fields = zip(zip(*(part.result for part in parts), strict=True), empty, strict=True)
    result = Separation(*(joined(values, items, filling) for values, filling in fields))
    common = joined([part.common_reference for part in parts], items)
    channels = result.reference_channel
    return result._replace(reference_channel=torch.where(channels == NO_REFERENCE, common, channels)), common
