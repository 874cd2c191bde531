"""Resampling with libsoxr, of a whole signal or of one that arrives in blocks."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor


def resample(waveform: Tensor, from_rate: int, to_rate: int) -> Tensor:
    """For (..., time) on the CPU."""
    if from_rate == to_rate:
        return waveform
    channels = waveform.reshape(-1, waveform.shape[-1])
    return torch.cat(list(resample_blocks([channels], from_rate, to_rate)), -1).reshape(*waveform.shape[:-1], -1)


def resample_blocks(blocks: Iterable[Tensor], from_rate: int, to_rate: int) -> Iterator[Tensor]:
    """For (channel, time) blocks. The length is rounded up, so that no signal becomes empty."""
    import soxr  # a stock PyTorch image lacks it, and audio at its own rate must be processed there

    stream, taken, given = None, 0, 0
    for block in blocks:
        samples = block.numpy().T
        stream = stream or soxr.ResampleStream(from_rate, to_rate, len(block), samples.dtype)
        ready = stream.resample_chunk(samples)
        taken, given = taken + len(samples), given + len(ready)
        if len(ready):
            yield torch.from_numpy(ready.T.copy())
    if stream is not None:
        silence = np.zeros((math.ceil(from_rate / to_rate), len(block)), samples.dtype)
        rest = stream.resample_chunk(silence, last=True)[: math.ceil(taken * to_rate / from_rate) - given]
        yield torch.from_numpy(rest.T.copy())
