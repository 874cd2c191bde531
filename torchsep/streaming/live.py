"""Separation of live input."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep import nn
from torchsep.errors import InputError
from torchsep.geometry import MicArray
from torchsep.geometry.angles import to_angles
from torchsep.pipeline import Separator
from torchsep.pipeline.bands import band_at
from torchsep.pipeline.base import check_array
from torchsep.pipeline.entry import as_waveform, listed_channels
from torchsep.pipeline.windows import Step
from torchsep.streaming.engine import Engine
from torchsep.streaming.schedule import LIVE
from torchsep.streaming.tasks import Separating

DEFAULT_OUTPUTS = 4


class StreamedChunk(NamedTuple):
    """Talkers in the order in which they first spoke. Outputs with no talker yet hold zeros."""

    sources: Tensor  # (source, time): as long as the chunk, and `delay_samples` behind it
    linear_sources: Tensor
    azimuth_deg: Tensor  # (source,), the latest
    elevation_deg: Tensor
    num_sources: int  # found so far
    confidence: Tensor  # (source,), as in `Separation`


class StreamingSeparator(torch.nn.Module):
    """Separates one stream, chunk by chunk, with the fixed delay `delay_samples` (240 ms).

    Unlike the other modules, it keeps state between calls and passes no gradient.

    Args:
        array: where the microphones are. With None, talkers are known by how they sound at them, and angles are NaN.
        num_sources: the number of outputs; by default four, or one fewer than the array's microphones.
    """

    def __init__(
        self, array: MicArray | None, sample_rate: int, num_sources: int | None = None, *, check_input: bool = True
    ) -> None:
        super().__init__()
        check_array(array, None)
        high = band_at(1500, sample_rate)
        blocks = {
            "mclp": nn.MCLP(taps=30, coefficients=80, frames_per_coefficient=2.6, halve_taps_from=high),
            "wiener_filter": nn.WienerFilter(floor=0.15),
        }
        self._separator = Separator(array, sample_rate, num_sources, "fast", check_input=check_input, **blocks)
        if array is not None:  # for the blocks' beams alone: one that is passed would start each search too
            self._separator.separation = nn.GeometricSeparation(iterations=10, momentum=0.75)
        self.num_sources = num_sources or (DEFAULT_OUTPUTS if array is None else min(DEFAULT_OUTPUTS, len(array) - 1))
        self.reset()
        self.delay_samples = self._engine.block * self._separator.stft.hop_length + self._engine.queue.overlap

    def reset(self) -> None:
        """Forget the stream so far."""
        self._engine = Engine(Separating(self._separator, LIVE, self.num_sources))
        self._ready: Tensor | None = None

    def forward(self, chunk: Any) -> StreamedChunk:
        """Take the next (channel, time) samples, of any length."""
        samples = as_waveform(chunk, self._separator.device, chunk=True)
        if (listed := listed_channels(self._separator.array, samples)) is not None:
            samples = torch.stack([samples.select(-2, channel) for channel in listed], -2)
        if samples.ndim != 2:
            raise InputError(f"a stream's chunks are (channel, time), not {tuple(samples.shape)}")
        if self._ready is None:
            self._ready = samples.new_zeros(2, self.num_sources, self.delay_samples)
        return self._emit(self._engine.push(samples.to(self._ready)), samples.shape[-1])

    def flush(self) -> StreamedChunk:
        """End the stream: return the last `delay_samples` samples, and reset."""
        if self._ready is None:
            self._ready = torch.zeros(2, self.num_sources, self.delay_samples, device=self._separator.device)
        rest = self._emit(self._engine.finish(), self.delay_samples)
        self.reset()
        return rest

    def _emit(self, steps: Iterable[Step], length: int) -> StreamedChunk:
        assert self._ready is not None
        done = list(steps)
        pieces = [torch.stack([step.tracks, step.linear_tracks]) for step in done]
        ready = torch.cat([self._ready, *(pad(x, (0, 0, 0, self.num_sources - x.shape[1])) for x in pieces)], -1)
        self._ready = ready[..., length:]
        directions = self._engine.task.directions(ready)
        spare = self.num_sources - len(directions)
        azimuth_deg, elevation_deg = to_angles(
            pad(directions, (0, 0, 0, spare), value=0 if self._separator.array else torch.nan)
        )
        confidence = [one.confidence for one in self._engine.task.talkers] + [torch.nan] * spare
        self._separator.warn_of(finding for step in done for finding in step.findings)
        tracks, linear = ready[..., :length]
        return StreamedChunk(tracks, linear, azimuth_deg, elevation_deg, len(directions), ready.new_tensor(confidence))
