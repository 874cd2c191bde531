"""The recent frames, dereverberated."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep import nn
from torchsep.channels.gaps import fill_gaps
from torchsep.channels.health import channel_signs, isolated_channels
from torchsep.findings import Finding
from torchsep.functional.dereverberation.mclp import apply_filters
from torchsep.functional.dereverberation.prediction import Factors
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.host import sent
from torchsep.nn.block import is_stock
from torchsep.pipeline.base import Pipeline
from torchsep.pipeline.front import Spectra, dereverberate
from torchsep.streaming.running_prediction import RunningPrediction

UNKNOWN_REACH = 32  # in frames, of a block that does not tell its filters


class History:
    """`spectrum` and `dry` are (channel, freq, frame) and end with the newest frame."""

    def __init__(self, pipeline: Pipeline, frames: int, memory_frames: float | None, is_own: Tensor | bool) -> None:
        """`is_own` (channel) is true for one that holds a voice of its own somewhere in the recording."""
        self.pipeline, self.frames, self.is_own = pipeline, frames, is_own
        mclp = pipeline.mclp
        self.running = RunningPrediction(mclp, memory_frames) if memory_frames and isinstance(mclp, nn.MCLP) else None
        self.spectrum = self.dry = torch.empty(0, 0, 0)
        self.whole = self.intact = torch.ones(0, dtype=torch.bool)
        self.filters: Tensor | None = None
        self.factors: Factors | None = None  # of MCLP, while it was fitted to just these frames
        self.signs: Tensor | None = None
        self.isolated: Tensor | None = None

    def append(self, new: Tensor, intact: Tensor, refit: bool, left_out: np.ndarray) -> list[Finding]:
        """The channels `left_out` have their findings already."""
        mclp, self.factors = self.pipeline.mclp, None
        cut = self.spectrum.shape[-1] + new.shape[-1] > self.frames
        self.spectrum = self._extend(self.spectrum, new)
        self.whole = pad(self.whole.to(new.device), (0, new.shape[-1]), value=True)[-self.frames :]
        self.intact = torch.cat([self.intact.to(new.device), intact])[-self.frames :]
        findings = self._inspect(left_out) if refit and self.pipeline.check_input else []
        if mclp is None:
            self.dry = self.live(self.spectrum)
        elif self.running is not None:
            self.dry = self._extend(self.dry, self.running.push(self.live(self.spectrum), new.shape[-1]))
        elif not is_stock(mclp, nn.MCLP):
            self.dry = dereverberate(self.live(self.spectrum), mclp).dry
            self._drop_oldest(UNKNOWN_REACH * cut)
        elif refit or self.filters is None:
            has_past = self._drop_oldest(self.filters.shape[-2] + mclp.delay if cut and self.filters is not None else 0)
            # Each fit starts afresh: a few steps would not undo the filters of another talker, which add echoes.
            weights, keep_factors = has_past.float().expand(1, new.shape[-2], -1), self.pipeline.front.keeps_factors
            self.dry, self.filters, self.factors = mclp.fit(
                self.live(self.spectrum), weights, keep_factors=keep_factors
            )
        else:
            recent = self.live(self.spectrum[..., -new.shape[-1] - self.filters.shape[-2] - mclp.delay :])
            self.dry = self._extend(self.dry, apply_filters(recent, self.filters, mclp.delay)[..., -new.shape[-1] :])
        return findings

    def _inspect(self, left_out: np.ndarray) -> list[Finding]:
        inspection = self.pipeline.front.inspection
        assert inspection is not None
        if left_out.any():
            self.spectrum = self.spectrum * sent(~left_out, self.spectrum).view(-1, 1, 1)
        is_own = inspection.own_voices(self.spectrum) | self.is_own
        self.spectrum, whole = fill_gaps(self.spectrum, ~is_own.any())
        self.whole = self.whole if whole is None else self.whole & whole
        health = inspection.health(self.spectrum, is_own)
        signs, findings = channel_signs(health, left_out, inspection.for_talkers)
        self.signs, self.isolated = self.spectrum.real.new_tensor(signs), isolated_channels(health, self.spectrum)
        return findings

    def _drop_oldest(self, frames: int) -> Tensor:
        """They have lost the past that would predict them, and their echoes would pass for a talker. Gives the rest."""
        has_past = torch.arange(len(self.whole), device=self.whole.device) >= frames
        self.whole = self.whole & has_past
        return has_past

    def recent(self, frames: int, before: int = 0) -> Spectra:
        """Up to `frames` frames that end `before` frames short of the newest."""
        end = self.dry.shape[-1] - before
        window = slice(max(0, end - frames), end)
        whole, intact = (None if flags[window].all() else flags[window] for flags in (self.whole, self.intact))
        factors = self.factors if window == slice(0, self.dry.shape[-1]) else None
        reverberant = self.live(self.spectrum[..., window])
        return Spectra(reverberant, self.dry[..., window], whole, intact, factors, self.isolated)

    def live(self, spectrum: Tensor) -> Tensor:
        """With the faulty channels zeroed, and the reversed ones turned back."""
        return spectrum if self.signs is None or (self.signs == 1).all() else spectrum * self.signs[:, None, None]

    def _extend(self, old: Tensor, new: Tensor) -> Tensor:
        kept = min(old.shape[-1], self.frames - new.shape[-1])
        return swap_bands(torch.cat([swap_bands(old[..., -kept:]), swap_bands(new)], -1)) if kept > 0 else new
