"""Lays a clip's frames by its loudest sample, so that they do not depend on where the clip was cut.

The search takes every second frame, and the judge takes those in pairs. Other frames are other evidence, by which a
doubtful talker could come or go. So each item is delayed, by less than four hops, until that sample begins such a pair.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.findings import TIMED, Finding
from torchsep.functional.clustering.subsample import FRAME_STEP
from torchsep.functional.stft import frame_count
from torchsep.nn import protocols
from torchsep.nn.block import check_points
from torchsep.pipeline.entry import Batch

HOPS = 2 * FRAME_STEP


class Anchor(NamedTuple):
    delays: Tensor  # (...), in samples
    room: int  # the samples by which the batch grows; with none, it stays as it is

    @classmethod
    def of(cls, batch: Batch, hop_length: int) -> "Anchor":
        loudest = batch.waveform.detach().abs().amax(-2).argmax(-1)
        return cls(-loudest % (HOPS * hop_length), HOPS * hop_length)

    @classmethod
    def none(cls, batch: Batch) -> "Anchor":
        return cls(batch.waveform.new_zeros(batch.items, dtype=torch.long), 0)

    def delayed(self, batch: Batch) -> Batch:
        if not self.room:
            return batch
        waveform, lengths, places = batch
        later = _from(pad(waveform, (self.room, self.room)), self.room - self.delays, waveform.shape[-1] + self.room)
        return Batch(later, self.delays + (waveform.shape[-1] if lengths is None else lengths), places)

    def delayed_weights(self, weights: Tensor | None, batch: Batch, stft: protocols.STFT) -> Tensor | None:
        """The caller's (..., channel, freq, frame) for the `batch`, each at the frame that is now nearest in time."""
        if weights is None or not self.room:
            return weights
        frames = frame_count(batch.waveform.shape[-1], stft.window_length, stft.hop_length)
        bands = stft(batch.waveform.narrow(-1, 0, 1)).shape[-2]
        check_points("weights", weights, batch.waveform.new_empty(0, bands, frames))
        hops = (self.delays / stft.hop_length).round().long()[..., None, None, None]
        earlier = (torch.arange(frames + HOPS, device=hops.device) - hops).clamp(0, frames - 1)
        return weights.expand(*batch.items, *weights.shape[-3:]).take_along_dim(earlier, -1)

    def undone(self, tracks: Tensor) -> Tensor:
        return _from(tracks, self.delays, tracks.shape[-1] - self.room) if self.room else tracks

    def on_time(self, findings: Iterable[Finding], sample_rate: int) -> list[Finding]:
        """With the times of the clip as it was given."""

        def earlier(finding: Finding) -> Finding:
            time_s, *others = finding.figures
            return finding._replace(figures=(time_s - int(self.delays[finding.item]) / sample_rate, *others))

        return [earlier(finding) if finding.kind in TIMED else finding for finding in findings]


def _from(rows: Tensor, starts: Tensor, length: int) -> Tensor:
    """So many samples of (..., row, time), from each item's own of `starts` (...)."""
    samples = starts[..., None, None] + torch.arange(length, device=starts.device)
    return rows.gather(-1, samples.expand(*rows.shape[:-1], -1))
