"""One recording, open, on its way from reading to writing."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchsep.channels.overload import restored_blocks
from torchsep.findings import Finding
from torchsep.io.audio.recording import Audio, Recording
from torchsep.io.audio.resampling import resample_blocks
from torchsep.io.lists.turns import Turn
from torchsep.io.outputs.fingerprint import Fingerprint
from torchsep.pipeline.entry import check_finite

BLOCK_SAMPLES = 2**18


@dataclass
class Item:
    recording: Recording
    audio: Audio
    wanted: bool  # else it is finished, and only fills its place in the batch
    sample_rate: int  # of the work
    fingerprint: Fingerprint | None  # from before it was opened; None unless it is wanted
    reference: int | None  # among the microphones, if one was asked for
    waveform: np.ndarray | None = None  # None for a recording that is read block by block
    turns: list[Turn] = field(default_factory=list)  # the given ones that lie within the audio
    warnings: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)  # from before it was resampled
    cleanup: ExitStack = field(default_factory=ExitStack)

    def blocks(self) -> Iterator[Tensor]:
        """From the start, at the rate of the work."""
        blocks: Iterable[np.ndarray] = checked_blocks(self.audio) if self.waveform is None else [self.waveform]
        tensors, own_rate = map(torch.from_numpy, blocks), self.audio.sample_rate
        if self.sample_rate == own_rate:
            return tensors
        return resample_blocks(restored_blocks(tensors, own_rate, self.findings), own_rate, self.sample_rate)


def checked_blocks(audio: Audio) -> Iterator[np.ndarray]:
    done = 0
    for block in audio.blocks(BLOCK_SAMPLES):
        if not np.isfinite(block).all():
            check_finite(torch.from_numpy(block), done, audio.channels)
        done += block.shape[-1]
        yield block
