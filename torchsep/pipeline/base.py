"""A pipeline holds blocks and settings. The stages, which are functions of it, do the work."""

import torch

from torchsep import nn
from torchsep.errors import InputError
from torchsep.geometry import MicArray
from torchsep.nn.block import check_num_sources
from torchsep.pipeline.presets import Blocks


class Pipeline(torch.nn.Module):
    stft: nn.STFT
    mclp: nn.MCLP | None

    def __init__(self, array: MicArray | None, sample_rate: int, check_input: bool, blocks: Blocks) -> None:
        super().__init__()
        self.array, self.sample_rate, self.check_input = array, sample_rate, check_input
        for name, block in blocks.items():
            setattr(self, name, block)


class TalkerPipeline(Pipeline):
    """A pipeline that finds talkers. One that only locates them lacks the later blocks."""

    array: MicArray
    voting: nn.DirectionVoting
    music: nn.MUSIC | None
    separation: nn.GeometricSeparation
    post_filter: nn.PostFilter | None
    mixture: nn.SpatialMixture | None
    beamformer: nn.Beamformer | None
    prediction: nn.WeightedPrediction | None
    wiener_filter: nn.WienerFilter | None

    def __init__(
        self, array: MicArray, sample_rate: int, num_sources: int | None, check_input: bool, blocks: Blocks
    ) -> None:
        if num_sources is not None:
            check_num_sources(num_sources, len(array))
        super().__init__(array, sample_rate, check_input, blocks)
        self.num_sources = num_sources


def check_array(array: MicArray) -> MicArray:
    if not isinstance(array, MicArray):
        raise InputError(f"expected a MicArray, not {type(array).__name__}: use MicArray(positions) or MicArray.load")
    return array
