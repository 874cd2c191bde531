"""A pipeline holds blocks and settings. The stages, which are functions of it, do the work."""

from numbers import Integral

import torch
from torch import Tensor

from torchsep import nn
from torchsep.errors import InputError
from torchsep.geometry import MicArray
from torchsep.limits import MAX_ASKED_SOURCES
from torchsep.networks.judge import Judge
from torchsep.nn.block import check_num_sources
from torchsep.nn.directions import OnsetDirections
from torchsep.pipeline.presets import Blocks


class Pipeline(torch.nn.Module):
    stft: nn.STFT
    mclp: nn.MCLP | None
    onset_directions: OnsetDirections | None
    _marker: Tensor
    confirms = False

    def __init__(self, array: MicArray | None, sample_rate: int, check_input: bool, blocks: Blocks) -> None:
        super().__init__()
        self.array, self.sample_rate, self.check_input = array, sample_rate, check_input
        for name, block in blocks.items():
            setattr(self, name, block)
        self.register_buffer("_marker", torch.empty(0), persistent=False)  # with no array, nothing else follows `to`

    @property
    def device(self) -> torch.device:
        return self._marker.device

    @property
    def positions(self) -> Tensor:
        """With an array: (microphone, 3), or (..., microphone, 3) where each item has its own."""
        assert self.onset_directions is not None
        return self.onset_directions.positions


class TalkerPipeline(Pipeline):
    """A pipeline that finds talkers. One that only locates them lacks the blocks from `mixture` on.

    One with no array lacks those before it. One that `confirms` has the judge decide who is a talker; the paper's
    system does not, and takes each direction for one.
    """

    voting: nn.DirectionVoting
    music: nn.MUSIC | None
    separation: nn.GeometricSeparation
    post_filter: nn.PostFilter | None
    mixture: nn.SpatialMixture | None
    beamformer: nn.Beamformer | None
    prediction: nn.WeightedPrediction | None
    wiener_filter: nn.WienerFilter | None

    def __init__(
        self,
        array: MicArray | None,
        sample_rate: int,
        num_sources: int | None,
        check_input: bool,
        blocks: Blocks,
        confirms: bool,
    ) -> None:
        super().__init__(array, sample_rate, check_input, blocks)
        self.num_sources, self.confirms = num_sources, confirms
        self.onset_directions = None if array is None else OnsetDirections(array, sample_rate)
        if confirms:
            self.judge = Judge()
        if num_sources is not None:
            self.check_num_sources(num_sources)

    def check_beamformer(self, given: str) -> None:
        if self.beamformer is None:
            raise InputError(f'{given} drive the beamformer, which this pipeline lacks: use "fast" or "quality"')

    def check_shares(self, name: str, shares: Tensor) -> None:
        if self.check_input and not ((shares >= 0) & (shares <= 1 + 1e-3)).all():
            raise InputError(f"{name} must lie between 0 and 1, not from {shares.min():g} to {shares.max():g}")

    def check_num_sources(self, num_sources: int) -> None:
        if self.array is not None and not self.confirms:
            check_num_sources(num_sources, len(self.array))
        else:
            check_asked_sources(num_sources, self.array)


def check_asked_sources(num_sources: int, array: MicArray | None) -> None:
    most = MAX_ASKED_SOURCES if array is None else max(MAX_ASKED_SOURCES, len(array))
    if not isinstance(num_sources, Integral) or not 1 <= num_sources <= most:
        raise InputError(f"the number of sources must be 1 to {most}, not {num_sources}")


def check_array(array: MicArray | None, needed_for: str | None) -> None:
    """`needed_for` names what cannot do without one."""
    if array is None and needed_for is not None:
        raise InputError(f"{needed_for} needs an array: give the microphones' positions (--array, or a MicArray)")
    if array is not None and not isinstance(array, MicArray):
        raise InputError(f"expected a MicArray, not {type(array).__name__}: use MicArray(positions) or MicArray.load")
