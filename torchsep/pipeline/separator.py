"""The whole system: one dry track for each talker."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.findings import Finding, in_batch
from torchsep.functional.support.host import sent
from torchsep.functional.support.precision import full_precision
from torchsep.geometry import MicArray
from torchsep.geometry.angles import to_angles
from torchsep.pipeline.base import TalkerPipeline, check_array
from torchsep.pipeline.batches import groups, joined
from torchsep.pipeline.directions import Aims
from torchsep.pipeline.entry import Batch, as_waveform, enter, listed_channels
from torchsep.pipeline.extraction import Levels
from torchsep.pipeline.front import Spectra, restore
from torchsep.pipeline.given import (
    Given,
    as_activity,
    as_aims,
    as_counts,
    as_masks,
    as_positions,
    check_aims,
    check_counts,
    check_positions,
    check_shares,
    empty_directions,
    microphone_index,
)
from torchsep.pipeline.presets import AnyBlock, replace_blocks, separation_blocks
from torchsep.pipeline.proposal import Proposal, lost_references
from torchsep.pipeline.talkers import guided_talkers, masked_talkers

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
        """Separate (..., channel, time).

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
        result, _, findings = self.with_findings(waveform, lengths, given, reference_channel)
        self.warn_of(findings)
        return result

    @full_precision
    def with_findings(self, waveform: Any, lengths: Any, given: Given, reference_channel: int | None) -> Separated:
        given.check_agreement()
        waveform = as_waveform(waveform, self.device)
        listed, reference = listed_channels(self.array, waveform), None
        if reference_channel is not None:
            reference = microphone_index(reference_channel, listed or range(waveform.shape[-2]))
        batch = enter(waveform, lengths, listed, self.check_input)
        parts = list(groups(batch.waveform))
        if len(parts) == 1 or any(known is not None for known in given):
            return self._separate(batch, given, reference)
        items = list(np.ndindex(*batch.items))
        separated = [self._separate(batch.part(part), given, reference) for part in parts]
        findings = [x for one, part in zip(separated, parts, strict=True) for x in in_batch(one.findings, items[part])]
        return Separated(*_joined(separated, batch.items, no_angle=torch.nan if self.array is None else 0), findings)

    def _separate(self, batch: Batch, given: Given, reference: int | None) -> Separated:
        """The stages, in order. `reference` is counted among the microphones."""
        pipeline, aims, findings = self._with_geometry(batch, given)
        prepared = pipeline.prepare(batch, given.weights)
        spectra = prepared.spectra
        talkers = pipeline._talkers(spectra, given, aims)
        references = None
        if self.confirms or reference is not None:
            references = talkers.references(spectra.dry, prepared.retimed, reference)
        tracks = pipeline.extraction(spectra, Levels.of(spectra, self.sample_rate), talkers, references)

        if self.check_input:
            findings = [*prepared.findings, *findings, *talkers.findings()]
            if aims is not None and given.masks is None:
                findings += empty_directions(aims, talkers.heard.narrow(-1, 0, talkers.outputs))
            if references is not None and reference is not None:
                findings += lost_references(references, reference)
        linear, sources = (restore(x, self.stft, prepared, references and references.own) for x in tracks)
        angles = to_angles(talkers.directions.narrow(-2, 0, talkers.outputs))
        channels = torch.full((*batch.items, 1 + talkers.outputs), NO_REFERENCE, device=sources.device)
        if references is not None:
            channels = batch.callers_channels(torch.cat([references.common, references.own], -1))
        common, own = channels.split([1, talkers.outputs], -1)
        result = Separation(sources, linear, *angles, talkers.num_sources, talkers.confidence_or_nan(), own)
        return Separated(result, common, findings)

    def _with_geometry(self, batch: Batch, given: Given) -> tuple["Separator", Aims | None, list[Finding]]:
        """The pipeline with any given positions, the given directions, and what is doubtful about those."""
        pipeline, aims, findings = self, None, []
        if given.positions is not None:
            check_array(self.array, "giving each item its own positions")
            positions = as_positions(given.positions, batch.waveform)
            if self.check_input and self.array is not None:
                check_positions(positions, self.array)
            pipeline = self.with_positions(positions)
        if given.azimuth_deg is not None:
            check_array(self.array, "extracting by azimuth")
            aims = as_aims(given.azimuth_deg, given.elevation_deg, batch.waveform)
            self.check_num_sources(aims.azimuth_deg.shape[-1])
            findings = check_aims(aims, self.num_sources) if self.check_input else []
        return pipeline, aims, findings

    def _talkers(self, spectra: Spectra, given: Given, aims: Aims | None) -> Proposal:
        dry, rate = spectra.dry, self.sample_rate
        if given.activity is not None:
            self.check_beamformer("turns")
            activity = as_activity(given.activity, dry)
            if self.check_input:
                check_shares("activity", given.activity)
            return guided_talkers(dry, activity, rate, self.stft.hop_length, self.onset_directions)
        if given.masks is not None:
            self.check_beamformer("masks")
            masks = as_masks(given.masks, dry, aims)
            if self.check_input:
                check_shares("masks", masks)
            return masked_talkers(dry, masks, aims, rate, self.onset_directions)
        if aims is not None:
            return self.talkers_toward(spectra, aims)[0]
        if given.num_sources is None:
            return self.find_talkers(spectra, self.num_sources)
        counts = as_counts(given.num_sources, dry.shape[:-3])
        tracks = self.num_sources or max(1, int(counts.max()))
        self.check_num_sources(tracks)
        if self.check_input:
            check_counts(counts, tracks)
        return self.find_talkers(spectra, tracks, sent(counts, dry).expand(dry.shape[:-3]))


def _joined(parts: Sequence[Separated], items: torch.Size, no_angle: float) -> tuple[Separation, Tensor]:
    empty = 0, 0, no_angle, no_angle, 0, torch.nan, NO_REFERENCE
    fields = zip(zip(*(part.result for part in parts), strict=True), empty, strict=True)
    result = Separation(*(joined(values, items, filling) for values, filling in fields))
    common = joined([part.common_reference for part in parts], items)
    channels = result.reference_channel
    return result._replace(reference_channel=torch.where(channels == NO_REFERENCE, common, channels)), common
