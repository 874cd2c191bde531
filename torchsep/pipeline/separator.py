"""The whole system: one dry track for each talker."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from torchsep.errors import InputError
from torchsep.functional.precision import full_precision
from torchsep.geometry import MicArray
from torchsep.geometry.angles import to_angles
from torchsep.pipeline.base import TalkerPipeline, check_array
from torchsep.pipeline.entry import as_waveform
from torchsep.pipeline.extraction import extract
from torchsep.pipeline.front import prepare
from torchsep.pipeline.presets import replace_blocks, separation_blocks
from torchsep.pipeline.proposal import find_talkers, given_talkers


class Separation(NamedTuple):
    """Talkers in order of rising azimuth, or in the order given. Slots past an item's count hold zeros."""

    sources: Tensor  # (..., source, time)
    linear_sources: Tensor  # the same before any mask or post-filter
    azimuth_deg: Tensor  # (..., source)
    elevation_deg: Tensor  # (..., source)
    num_sources: Tensor  # (...)


class Separator(TalkerPipeline):
    """Separates and dereverberates the talkers in an array's recording.

    Args:
        array: where the microphones are.
        sample_rate: of the waveforms, in hertz.
        num_sources: how many talkers there are; None counts them.
        preset: "quality", "fast" or "paper".
        check_input: look for NaN, faulty channels and a wrong geometry. These checks read values
            from the device, so a training loop may turn them off.
        **blocks: a module in place of one of the preset's, or None to leave it out: `stft`, `mclp`,
            `voting`, `music`, `separation`, `post_filter`, `mixture`, `beamformer`, `prediction`,
            `wiener_filter`.
    """

    def __init__(
        self,
        array: MicArray,
        sample_rate: int,
        num_sources: int | None = None,
        preset: str = "quality",
        *,
        check_input: bool = True,
        **blocks: Module | None,
    ) -> None:
        own = separation_blocks(preset, sample_rate, check_array(array))
        chosen = replace_blocks(own, blocks, required=("stft", "voting", "separation"))
        super().__init__(array, sample_rate, num_sources, check_input, chosen)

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
    ) -> Separation:
        """Separate (..., channel, time).

        Args:
            lengths: (...), in samples, where the items are padded.
            azimuth_deg: (..., source). Extract the talkers at these azimuths, and suppress any others.
            elevation_deg: (..., source), with `azimuth_deg`; estimated if left out.
            weights: (..., channel or 1, freq, frame), factors on MCLP's l1 weights.
            masks: (..., source, freq, frame) in [0, 1], for the beamformer in place of the pipeline's own.
        """
        waveform = as_waveform(waveform, self.array)
        spectra, gain = prepare(self, waveform, lengths, weights)
        if azimuth_deg is not None:
            proposal = given_talkers(self, spectra.dry, azimuth_deg, elevation_deg)
        elif elevation_deg is not None:
            raise InputError("elevation_deg needs azimuth_deg too")
        else:
            proposal = find_talkers(self, spectra.dry, self.num_sources if masks is None else masks.shape[-3])
        if masks is not None:
            proposal = proposal._replace(heard=torch.ones_like(proposal.heard), masks=masks)
        linear, sources = (self.stft.inverse(x, waveform.shape[-1]) * gain for x in extract(self, spectra, proposal))
        angles = to_angles(proposal.directions.narrow(-2, 0, proposal.outputs))
        return Separation(sources, linear, *angles, proposal.num_sources)
