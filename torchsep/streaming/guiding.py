"""The task for a recording whose turns are given."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.talkers import MARGIN_S, guided_talkers
from torchsep.streaming.memory import Memory
from torchsep.streaming.schedule import Schedule
from torchsep.streaming.tasks import Rows, Task, Window


class Guiding(Task):
    """A row for each speaker. One fit serves all the turns in a block, and models only those who speak there."""

    pipeline: TalkerPipeline

    def __init__(
        self,
        pipeline: TalkerPipeline,
        schedule: Schedule,
        turns: Sequence[tuple[int, float, float]],
        reference: int | None = None,
    ) -> None:
        """A turn is its speaker's row, its start and its end in seconds."""
        super().__init__(pipeline, schedule, reference)
        stft, table = pipeline.stft, torch.tensor(turns, dtype=torch.float64)
        self.speakers = table[:, 0].long()
        # The first frames lie mostly before the first sample.
        lead = stft.window_length / stft.hop_length / 2 - 1
        frames = table[:, 1:] * pipeline.sample_rate / stft.hop_length + lead
        self.starts, self.ends = frames[:, 0].floor(), frames[:, 1].ceil()
        self.margin = MARGIN_S * pipeline.sample_rate / stft.hop_length
        self.count, self.memory = int(self.speakers.max()) + 1, Memory(schedule)
        self.heard_from = torch.zeros(self.count, 3)  # summed over each speaker's frames

    def needs(self, frames: range) -> bool:
        return bool(self._within(frames.start - self.margin, frames.stop + self.margin).any())

    def process(self, window: Window) -> Rows:
        dry, frames = window.spectra.dry, window.frames
        near = self._within(int(frames[0]), int(frames[-1]))
        if not near.any():
            return Rows.silent(dry, self.count)
        speaking = (frames >= self.starts[near, None]) & (frames <= self.ends[near, None])
        speakers, rows = self.speakers[near].unique(return_inverse=True)
        activity = torch.zeros(len(speakers), len(frames)).index_add(0, rows, speaking.float()).clamp(max=1)
        rate, hop = self.pipeline.sample_rate, self.pipeline.stft.hop_length
        proposal = guided_talkers(dry, activity.to(dry.real), rate, hop, self.pipeline.onset_directions)
        self.heard_from[speakers] += proposal.directions.to(activity) * activity.sum(-1, keepdim=True)
        return Rows(*self._extract(window, proposal, speakers.tolist(), self.memory), speakers.tolist(), self.count)

    def skip(self, channels: int) -> int:
        return self.count

    def directions(self, like: Tensor) -> Tensor:
        """NaN with no array, and for a speaker who has not been heard."""
        return self.heard_from / self.heard_from.norm(dim=-1, keepdim=True)

    def _within(self, first: float, last: float) -> Tensor:
        return (self.starts <= last) & (self.ends >= first)
