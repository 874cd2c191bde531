"""The whole system: one dry track for each talker."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from torchsep.errors import InputError
from torchsep.functional.support.precision import full_precision
from torchsep.geometry import MicArray
from torchsep.geometry.angles import to_angles
from torchsep.pipeline.base import TalkerPipeline, check_array
from torchsep.pipeline.confidence import WithConfidence
from torchsep.pipeline.directions import check_aims
from torchsep.pipeline.entry import as_microphones, check_lengths
from torchsep.pipeline.extraction import extract
from torchsep.pipeline.front import prepare, restore
from torchsep.pipeline.front.groups import group_size, in_groups, joined
from torchsep.pipeline.front.per_item import check_counts, with_positions
from torchsep.pipeline.presets import replace_blocks, separation_blocks
from torchsep.pipeline.talkers import check_activity, find_talkers, guided_talkers, masked_talkers, talkers_toward


class _Separation(NamedTuple):
    sources: Tensor  # (..., source, time)
    linear_sources: Tensor  # the same before any mask or post-filter
    azimuth_deg: Tensor  # (..., source)
    elevation_deg: Tensor  # (..., source)
    num_sources: Tensor  # (...)


class Separation(_Separation, WithConfidence):
    """Talkers in order of rising azimuth, or in the order given. Slots past an item's count hold zeros.

    With no array, they come in order of first speaking, and the angles are NaN. Beside the fields, the attribute
    `confidence` (..., source) gives the chance that each track is a talker.
    """

    _references: Tensor | None = None  # as `Proposal.references` gives them, for result.json


class Separator(TalkerPipeline):
    """Separates and dereverberates the talkers in a multichannel recording.

    Args:
        array: where the microphones are, or None if that is unknown.
        sample_rate: of the waveforms, in hertz.
        num_sources: how many talkers to return at most, which are the strongest; None counts them.
        preset: "quality", "fast" or "paper".
        check_input: look for NaN, overload, a wrong geometry, and channels that are faulty or out of step, and
            repair what can be. These checks read values from the device, so a training loop may turn them off.
        **blocks: a module in place of one of the preset's, or None to leave it out: `stft`, `mclp`,
            `voting`, `music`, `separation`, `post_filter`, `mixture`, `beamformer`, `prediction`,
            `wiener_filter`. Those from `voting` to `post_filter` exist only with an array.
    """

    def __init__(
        self,
        array: MicArray | None,
        sample_rate: int,
        num_sources: int | None = None,
        preset: str = "quality",
        *,
        check_input: bool = True,
        **blocks: Module | None,
    ) -> None:
        check_array(array, 'the preset "paper"' if preset == "paper" else None)
        required = ("stft", "beamformer") if array is None else ("stft", "voting", "separation")
        chosen = replace_blocks(separation_blocks(preset, sample_rate, array), blocks, required)
        super().__init__(array, sample_rate, num_sources, check_input, chosen, chosen["beamformer"] is not None)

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
        """
        if (activity is not None) + (num_sources is not None) + (azimuth_deg is not None or masks is not None) > 1:
            raise InputError("activity, num_sources, and azimuth_deg or masks each set the tracks; give one of them")
        if azimuth_deg is not None:
            check_array(self.array, "extracting by azimuth")
        elif elevation_deg is not None:
            raise InputError("elevation_deg needs azimuth_deg too")
        waveform = as_microphones(waveform, self.array, self.device)
        is_plain = all(x is None for x in (azimuth_deg, weights, masks, activity, positions, num_sources))
        if is_plain and waveform.shape[:-2].numel() > group_size(waveform):
            groups = in_groups(
                partial(Separator.forward, self), waveform, check_lengths(waveform, lengths, self.check_input)
            )
            return _joined(groups, waveform.shape[:-2], no_angle=torch.nan if self.array is None else 0)

        pipeline, counts = with_positions(self, waveform, positions), check_counts(self, waveform, num_sources)
        prepared = prepare(pipeline, waveform, lengths, weights)
        spectra, dry = prepared.spectra, prepared.spectra.dry

        aims = None if azimuth_deg is None else check_aims(pipeline, dry, azimuth_deg, elevation_deg)
        if activity is not None:
            talkers = guided_talkers(pipeline, dry, check_activity(pipeline, dry, activity))
        elif masks is not None:
            talkers = masked_talkers(pipeline, dry, masks, aims)
        elif aims is not None:
            talkers = talkers_toward(pipeline, spectra, aims)
        else:
            talkers = find_talkers(pipeline, spectra, *counts)

        references = talkers.references(prepared.retimed)
        tracks = extract(pipeline, spectra, talkers, references)
        linear, sources = (restore(pipeline, prepared, spectrum, references) for spectrum in tracks)
        angles = to_angles(talkers.directions.narrow(-2, 0, talkers.outputs))
        result = Separation(sources, linear, *angles, talkers.num_sources)._with_confidence(talkers.confidence)
        result._references = references
        return result


def _joined(groups: Sequence[Separation], items: torch.Size, no_angle: float) -> Separation:
    fields = zip(zip(*groups, strict=True), (0, 0, no_angle, no_angle, 0), strict=True)
    result = Separation(*(joined(parts, items, empty) for parts, empty in fields))
    if references := [group._references for group in groups if group._references is not None]:
        result._references = joined(references, items)
    confidences = [group.confidence for group in groups if group.confidence is not None]
    return result._with_confidence(joined(confidences, items, torch.nan))
