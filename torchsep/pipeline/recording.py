"""A recording of any length as batches of windows, each through the front end as a clip is."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import starmap

import numpy as np
import torch
from torch import Tensor

from torchsep.findings import Finding, Kind
from torchsep.functional.support.host import sent
from torchsep.pipeline import windows as cuts
from torchsep.pipeline.base import Front, Pipeline
from torchsep.pipeline.entry import Batch
from torchsep.pipeline.front import Prepared, restore
from torchsep.pipeline.inspection import Known
from torchsep.pipeline.survey import Read, survey
from torchsep.pipeline.windows import Cut, Seam, Step, Window, in_batches, windows_of


class Recording:
    """One recording's windows, through a pipeline's front end."""

    def __init__(self, pipeline: Pipeline, read: Read, shortening: int = 1) -> None:
        """The windows are `shortening` times shorter than usual, for a device that is short of memory."""
        self.front, self.read, self.shortening = pipeline.front, read, shortening
        self.rate, self.stft = pipeline.sample_rate, pipeline.stft
        self.survey = survey(read, self.front.inspection)
        self.noted = dict.fromkeys(self.survey.findings)  # in order, and each once
        self.overload = defaultdict[Kind, float](float)
        self.passes = 0

    def windows(self, cut: Cut) -> list[Window]:
        return windows_of(self.survey.samples, self.rate, self.stft.hop_length, cut, self.shortening)

    def prepared(
        self, windows: Sequence[Window], front: Front, most: int | None = None
    ) -> Iterator[tuple[list[Window], Prepared]]:
        """In batches, of which none is held on to. What is wrong with the channels is noted in the first pass."""
        self.passes += 1
        total = sum(len(window.span) for window in windows)
        batches = in_batches(self.survey.repaired(self.read()), windows, most)
        return starmap(partial(self._prepared, front, total if self.passes == 1 else None), batches)

    def _prepared(
        self, front: Front, noted_samples: int | None, together: list[Window], waveforms: Tensor, lengths: Tensor
    ) -> tuple[list[Window], Prepared]:
        left_out = np.stack([np.broadcast_to(self.survey.left_out(x.span), waveforms.shape[1]) for x in together])
        if left_out.any():
            waveforms = waveforms * sent(~left_out, waveforms).unsqueeze(-1)
        inspection = front.inspection and replace(front.inspection, known=Known(self.survey.is_own, left_out))
        prepared = replace(front, inspection=inspection)(Batch(waveforms, sent(lengths, waveforms)))
        if noted_samples is not None:
            for finding in prepared.findings:
                if finding.kind in (Kind.CLIPPED, Kind.WRAPPED):
                    self.overload[finding.kind] += finding.figures[0] * int(lengths[finding.item]) / noted_samples
                else:
                    self.note(finding)
        return together, prepared

    def note(self, *findings: Finding) -> None:
        self.noted |= dict.fromkeys(finding._replace(item=()) for finding in findings)

    def findings(self) -> list[Finding]:
        return [*(Finding(kind, figures=(share,)) for kind, share in self.overload.items()), *self.noted]

    def dry_steps(self) -> Iterator[Step]:
        seam, windows = Seam(self.rate), self.windows(cuts.EXTRACTING)
        for together, prepared in self.prepared(windows, self.front):
            for window, channels in zip(together, restore(prepared.spectra.dry, self.stft, prepared), strict=True):
                dry = seam.push(window, channels)
                step = Step(dry, dry, torch.zeros(0, 3), window.core.stop / self.rate)
                yield step._replace(findings=self.findings()) if window == windows[-1] else step
