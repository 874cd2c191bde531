"""Separation of talkers who move."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.errors import InputError
from torchsep.geometry import MicArray
from torchsep.geometry.angles import to_angles
from torchsep.pipeline import Separator
from torchsep.pipeline.entry import as_waveform, enter, listed_channels
from torchsep.pipeline.survey import Read, survey
from torchsep.pipeline.windows import Step
from torchsep.streaming.engine import Engine
from torchsep.streaming.schedule import TRACKING
from torchsep.streaming.talkers import strongest
from torchsep.streaming.tasks import Separating, Task


class TrackedSeparation(NamedTuple):
    """Talkers in the order in which they first spoke."""

    sources: Tensor  # (source, time), aligned with the input
    linear_sources: Tensor
    time_s: Tensor  # (step,)
    azimuth_deg: Tensor  # (source, step); a silent talker stays where it was heard
    elevation_deg: Tensor
    num_sources: int
    confidence: Tensor  # (source,), as in `Separation`


class TrackingSeparator(torch.nn.Module):
    """Follows the talkers of one recording and steers along their paths. It passes no gradient.

    The arguments are those of `Separator`.
    """

    def __init__(
        self,
        array: MicArray | None,
        sample_rate: int,
        num_sources: int | None = None,
        preset: str = "quality",
        *,
        check_input: bool = True,
    ) -> None:
        super().__init__()
        self._separator = Separator(array, sample_rate, num_sources, preset, check_input=check_input)

    def forward(self, waveform: Any) -> TrackedSeparation:
        """Separate (channel, time)."""
        separator, samples = self._separator, as_waveform(waveform, self._separator.device)
        samples = enter(samples, None, listed_channels(separator.array, samples), check_values=False).waveform
        if samples.ndim != 2:
            raise InputError(f"tracking takes one recording (channel, time), not {tuple(samples.shape)}")
        steps = list(run_in_step(Separating(separator, TRACKING), lambda: [samples]))
        separator.warn_of(finding for step in steps for finding in step.findings)
        kept = strongest(steps[-1].energies, separator.num_sources)
        found, spare = len(kept), (separator.num_sources or max(1, len(kept))) - len(kept)
        sources, linear = (
            pad(torch.cat([pad(x, (0, 0, 0, len(pieces[-1]) - len(x))) for x in pieces], -1)[kept], (0, 0, 0, spare))
            for pieces in zip(*((step.tracks, step.linear_tracks) for step in steps), strict=True)
        )
        directions = pad(
            paths([step.directions for step in steps])[kept],
            (0, 0, 0, 0, 0, spare),
            value=0 if separator.array else torch.nan,
        )
        time_s = samples.new_tensor([step.time_s for step in steps])
        confidence = pad(samples.new_tensor(steps[-1].confidences)[kept], (0, spare), value=torch.nan)
        return TrackedSeparation(sources, linear, time_s, *to_angles(directions), found, confidence)


def run_in_step(task: Task, read: Read) -> Iterator[Step]:
    """Run a task on a recording whose channels are first put in step."""
    task.survey = survey(read, task.pipeline.front.inspection)
    task.findings += task.survey.findings
    steps = Engine(task).run(task.survey.repaired(read()))
    return steps if task.pipeline.array is not None and task.reference is None else task.survey.on_own_clocks(steps)


def paths(directions: Sequence[Tensor]) -> Tensor:
    """Each step's (talker, 3) as (talker, step, 3). Before it first speaks, a talker is where it then appears."""
    filled = [directions[-1]]
    for known in reversed(directions[:-1]):
        filled.append(torch.cat([known, filled[-1][len(known) :]]))
    return torch.stack(filled[::-1], 1)
