"""The recent frames, dereverberated."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.channels.gaps import fill_gaps
from torchsep.functional.dereverberation.mclp import apply_filters
from torchsep.functional.dereverberation.prediction import Factors
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.host import fetched, sent
from torchsep.nn.dereverberation import sharing
from torchsep.pipeline.base import Pipeline
from torchsep.pipeline.front import Spectra
from torchsep.pipeline.front.health import Health, channel_signs, isolated_channels, measure_health, own_voices
from torchsep.streaming.running_prediction import RunningPrediction


class History:
    """`spectrum` and `dry` are (channel, freq, frame) and end with the newest frame."""

    def __init__(self, pipeline: Pipeline, frames: int, memory_frames: float | None, is_own: Tensor | bool) -> None:
        """`is_own` (channel) is true for one that holds a voice of its own somewhere in the recording."""
        self.pipeline, self.frames, self.is_own = pipeline, frames, is_own
        self.running = RunningPrediction(pipeline.mclp, memory_frames) if memory_frames and pipeline.mclp else None
        self.spectrum = self.dry = torch.empty(0, 0, 0)
        self.whole = self.intact = torch.ones(0, dtype=torch.bool)
        self.numbers = torch.arange(0)
        self.filters: Tensor | None = None
        self.factors = Factors()  # of MCLP, while it was fitted to just these frames
        self.signs: Tensor | None = None
        self.isolated: Tensor | None = None

    def append(self, new: Tensor, intact: Tensor, end: int, refit: bool, left_out: np.ndarray) -> None:
        """`new` reaches up to the recording's frame `end`. The channels `left_out` have been warned of."""
        self.numbers = torch.cat([self.numbers, torch.arange(end - new.shape[-1], end)])[-self.frames :]
        mclp, self.factors = self.pipeline.mclp, Factors()
        cut = self.spectrum.shape[-1] + new.shape[-1] > self.frames
        self.spectrum = self._extend(self.spectrum, new)
        self.whole = pad(self.whole.to(new.device), (0, new.shape[-1]), value=True)[-self.frames :]
        self.intact = torch.cat([self.intact.to(new.device), intact])[-self.frames :]
        if refit and self.pipeline.check_input:
            if left_out.any():
                self.spectrum = self.spectrum * sent(~left_out, new).view(-1, 1, 1)
            is_own = own_voices(self.pipeline, self.spectrum) | self.is_own
            self.spectrum, whole = fill_gaps(self.spectrum, ~is_own.any())
            self.whole = self.whole if whole is None else self.whole & whole
            health = Health(*fetched(*measure_health(self.pipeline, self.spectrum, is_own)))
            self.signs = new.real.new_tensor(channel_signs(self.pipeline, health, left_out))
            self.isolated = isolated_channels(health, new)
        if mclp is None:
            self.dry = self.live(self.spectrum)
        elif self.running is not None:
            self.dry = self._extend(self.dry, self.running.push(self.live(self.spectrum), new.shape[-1]))
        elif refit or self.filters is None:
            # The oldest frames have lost the past that would predict them, and their echoes would pass for a talker.
            weights = torch.ones(1, 1, self.spectrum.shape[-1], device=new.device).expand(1, new.shape[-2], -1)
            if cut and self.filters is not None:
                has_past = torch.arange(weights.shape[-1], device=new.device) >= self._reach()
                weights, self.whole = weights * has_past, self.whole & has_past
            # Each fit starts afresh: a few steps would not undo the filters of another talker, which add echoes.
            self.dry, self.filters = mclp.fit(self.live(self.spectrum), weights, **sharing(mclp, self.factors))
        else:
            recent = self.live(self.spectrum[..., -new.shape[-1] - self._reach() :])
            self.dry = self._extend(self.dry, apply_filters(recent, self.filters, mclp.delay)[..., -new.shape[-1] :])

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

    def _reach(self) -> int:
        assert self.filters is not None and self.pipeline.mclp is not None
        return self.filters.shape[-2] + self.pipeline.mclp.delay

    def _extend(self, old: Tensor, new: Tensor) -> Tensor:
        kept = min(old.shape[-1], self.frames - new.shape[-1])
        return swap_bands(torch.cat([swap_bands(old[..., -kept:]), swap_bands(new)], -1)) if kept > 0 else new
