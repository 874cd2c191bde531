"""Directions and the number of talkers."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from torchsep import nn
from torchsep.errors import InputError
from torchsep.functional.levels import band_energy
from torchsep.functional.precision import full_precision
from torchsep.geometry import MicArray
from torchsep.geometry.angles import to_angles
from torchsep.limits import MAX_COUNTED_SOURCES
from torchsep.nn.block import check_num_sources
from torchsep.pipeline.base import Pipeline
from torchsep.pipeline.entry import as_waveform, warn_of_geometry
from torchsep.pipeline.presets import Blocks, localization_blocks, replace_blocks

SPARE = 0.04  # of the strongest talker's evidence


class Localization(NamedTuple):
    """Talkers in order of rising azimuth. Slots past an item's count hold zeros."""

    azimuth_deg: Tensor  # (..., source)
    elevation_deg: Tensor  # (..., source)
    num_sources: Tensor  # (...)


class Talkers(NamedTuple):
    directions: Tensor  # (..., source, 3); zero past an item's count
    heard: Tensor  # (..., source); false also for a slot that was asked for and has no talker
    evidence: Tensor  # (..., source)
    num_sources: Tensor


class ArrayPipeline(Pipeline):
    """A pipeline that knows its array, and finds the talkers."""

    voting: nn.DirectionVoting
    music: nn.MUSIC | None

    def __init__(
        self, array: MicArray, sample_rate: int, num_sources: int | None, check_input: bool, blocks: Blocks
    ) -> None:
        if num_sources is not None:
            check_num_sources(num_sources, len(array))
        super().__init__(sample_rate, check_input, blocks)
        self.array, self.num_sources, self._channel_names = array, num_sources, array.channels

    def _find_talkers(self, dry: Tensor, num_sources: int | None, at_most: int = MAX_COUNTED_SOURCES) -> Talkers:
        slots = num_sources or min(len(self.array) - 1, at_most)
        directions, evidence, geometry_fit = self.voting(dry, slots)
        if self.check_input:
            warn_of_geometry(geometry_fit)
        if num_sources is None:
            listed = heard = evidence > 1
            slots = max(1, int(heard.sum(-1).max()))
        else:
            listed = (band_energy(dry.detach()).amax((-2, -1)) > 0).unsqueeze(-1).expand_as(evidence)
            heard = listed & ((evidence > 1) | (evidence >= SPARE * evidence.amax(-1, keepdim=True)))
        if self.music is not None:
            directions = self.music(dry, slots, heard.sum(-1))
            evidence = evidence.sort(descending=True)[0]
            listed, heard = (torch.arange(slots, device=dry.device) < x.sum(-1, keepdim=True) for x in (listed, heard))
        order = (to_angles(directions)[0] + 360 * ~heard).argsort(dim=-1, stable=True).narrow(-1, 0, slots)
        directions = torch.take_along_dim(directions * listed.unsqueeze(-1), order.unsqueeze(-1), -2)
        return Talkers(directions, heard.gather(-1, order), evidence.gather(-1, order), listed.sum(-1))


def check_array(array: MicArray) -> MicArray:
    if not isinstance(array, MicArray):
        raise InputError(f"expected a MicArray, not {type(array).__name__}: use MicArray(positions) or MicArray.load")
    return array


class Localizer(ArrayPipeline):
    """Finds the directions of the talkers, as `Separator` does.

    The arguments are those of `Separator`; the blocks are `stft`, `mclp`, `voting` and `music`.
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
        own = localization_blocks(preset, sample_rate, check_array(array))
        super().__init__(array, sample_rate, num_sources, check_input, replace_blocks(own, blocks, ("stft", "voting")))

    @full_precision
    @torch.no_grad()
    def forward(self, waveform: Any, lengths: Any = None) -> Localization:
        """From (..., channel, time), with `lengths` (...) in samples where the items are padded."""
        talkers = self._find_talkers(self._front(as_waveform(waveform, self.array), lengths).dry, self.num_sources)
        return Localization(*to_angles(talkers.directions), talkers.num_sources)
