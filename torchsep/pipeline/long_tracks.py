"""The third step through a long recording: each window is separated as a clip is, and the tracks are joined."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, starmap

import torch
from torch import Tensor

from torchsep.functional.support.host import fetched, sent
from torchsep.functional.support.levels import live_channels
from torchsep.functional.support.precision import full_precision
from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.extraction import Levels
from torchsep.pipeline.front import Prepared, restore
from torchsep.pipeline.proposal import Proposal, References, lost_references
from torchsep.pipeline.recording import Recording
from torchsep.pipeline.turns import Telling, Told
from torchsep.pipeline.windows import Seam, Step, Window, placed

ALL = -1  # stands for all rows together
Propose = Callable[[TalkerPipeline, Prepared, Sequence[Told]], Proposal]
"""Is given a batch of windows, and what each is told."""


@dataclass
class LongTracks:
    pipeline: TalkerPipeline
    recording: Recording
    reference: int | None  # the microphone whose sound all tracks are to keep
    kinds: Sequence[str]  # as in `Extraction`
    held: dict[int, int] = field(default_factory=dict)  # the reference microphone of each row so far

    def steps(self, windows: Sequence[Window], count: int, telling: Telling, propose: Propose) -> Iterator[Step]:
        """So many tracks. A window models only the rows that it is told of, and one with none is skipped."""
        steps = self._joined(windows, count, telling, propose)
        has_centre = self.pipeline.array is not None and self.reference is None
        return steps if has_centre else self.recording.survey.on_own_clocks(steps)

    def _joined(self, windows: Sequence[Window], count: int, telling: Telling, propose: Propose) -> Iterator[Step]:
        recording, seam = self.recording, Seam(self.recording.rate)
        present = {window: telling(window).rows for window in windows}
        batches = recording.prepared([window for window in windows if present[window]], self.pipeline.front)
        extracted = chain.from_iterable(starmap(partial(self._extract, telling, propose), batches))
        heard_from = torch.zeros(count, 3)  # summed over each row's frames
        for window in windows:
            if rows := present[window]:
                tracks, directions = next(extracted)
                tracks = placed(tracks, rows, count)
                heard_from[rows] += directions[: len(rows)]
            else:
                shape = len(self.kinds), count, len(window.span)
                tracks = torch.zeros(shape, device=self.pipeline.device, dtype=recording.survey.dtype)
            tracks = seam.push(window, tracks)
            references = [self.held.get(row) for row in (ALL, *range(count))]
            directions = heard_from / heard_from.norm(dim=-1, keepdim=True)
            yield Step(tracks[-1], tracks[0], directions, window.core.stop / recording.rate, references=references)

    @full_precision
    def _extract(
        self, telling: Telling, propose: Propose, together: Sequence[Window], prepared: Prepared
    ) -> list[tuple[Tensor, Tensor]]:
        """For each window: its tracks (kind, row, time), and its rows' directions times their frames."""
        pipeline, spectra, told = self.pipeline, prepared.spectra, list(map(telling, together))
        talkers = propose(pipeline, prepared, told)
        references = self._references(spectra.dry, talkers, [one.rows for one in told])
        extraction = replace(pipeline.extraction, kinds=self.kinds)
        tracks = extraction(spectra, Levels.of(spectra, pipeline.bands.sample_rate), talkers, references)
        frames = talkers.heard if talkers.activity is None else talkers.activity.detach().sum(-1)
        waveforms = torch.stack([restore(getattr(tracks, kind), pipeline.stft, prepared) for kind in self.kinds], 1)
        return list(zip(waveforms, (talkers.directions * frames.unsqueeze(-1)).float().cpu(), strict=True))

    def _references(self, dry: Tensor, talkers: Proposal, rows: Sequence[list[int]]) -> References | None:
        """A change of reference microphone would be heard, so it happens only if that one fails."""
        if not self.pipeline.confirms and self.reference is None:
            return None
        offsets = self.recording.survey.offsets
        best = talkers.references(dry, None if offsets is None else sent(offsets.moved, dry), self.reference)
        if self.reference is not None:
            self.recording.note(*lost_references(best, self.reference))
        # A participant's own channel may fall silent without having failed.
        serves = live_channels(dry) | self.recording.survey.is_own
        channels, is_live = fetched(torch.cat([best.common, best.own], -1), serves)
        for own, chosen, live in zip(rows, channels, is_live, strict=True):
            for slot, row in enumerate((ALL, *own)):
                if row not in self.held or (live.any() and (best.are_asked_for or not live[self.held[row]])):
                    self.held[row] = int(chosen[slot]) if row == ALL or self.pipeline.array is None else self.held[ALL]
                chosen[slot] = self.held[row]
        common, each = sent(channels, dry).split([1, talkers.outputs], -1)
        return best._replace(common=common, own=each)
