"""Searches each window for talkers, and keeps the register of them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.findings import Finding, Kind, of_items
from torchsep.functional.clustering.transfer_functions import TransferFunction, likeness
from torchsep.functional.support.levels import microphones
from torchsep.functional.support.linalg import nonzero, power, unit_rows
from torchsep.limits import MAX_COUNTED_SOURCES
from torchsep.pipeline.base import SHORTEST_SEARCH_S, TalkerPipeline
from torchsep.pipeline.counting import NEAR_MISS, TALKER
from torchsep.pipeline.front import Spectra
from torchsep.pipeline.search import Found
from torchsep.pipeline.talkers import count_doubts, first_sound
from torchsep.streaming.talkers import Sighting, TalkerRegister

SPARE_OUTPUTS = 4  # beside those asked for, since only the end shows who the strongest are
SEARCHES_TO_JUDGE = 10
STRAY_MISSES = 0.25  # the share of windows with a near miss that chance explains
WELL_HEARD = 0.5  # with less of its energy on live channels, even the best heard talker is the less likely
SUREST = 0.002  # how near a confidence may come to 0 or 1, as evidence


class Heard(NamedTuple):
    """What one window holds."""

    sightings: list[Sighting]
    outputs: list[int]  # of each sighting; -1 for what is no talker in the register

    @property
    def rows(self) -> list[int]:
        return sorted({output for output in self.outputs if output >= 0})


NOBODY = Heard([], [])


class Listener:
    """`outputs` fixes the number of talkers, as live output must. What it finds doubtful, it adds to `findings`."""

    def __init__(self, pipeline: TalkerPipeline, findings: list[Finding], outputs: int | None = None) -> None:
        self.pipeline, asked = pipeline, pipeline.num_sources
        capacity = outputs or max(MAX_COUNTED_SOURCES, (asked or 0) + SPARE_OUTPUTS)
        self.register = TalkerRegister(capacity, asked is not None, replaces=outputs is not None)
        self.findings, self.misfit = findings, torch.zeros(())
        self.searches = self.near_misses = self.windows = 0
        self.was_crowded = False
        self.frame_s = pipeline.hop_s

    def listen(self, spectra: Spectra, time_s: float) -> Heard:
        if not self.pipeline.confirms:
            voted = self.pipeline.find_talkers(spectra, None)
            self.findings += voted.findings() if self.pipeline.check_input else []
            assert voted.votes is not None
            pairs = zip(voted.directions[voted.heard], voted.votes[voted.heard].tolist(), strict=True)
            sightings = sorted((Sighting(*pair, energy=pair[1]) for pair in pairs), key=lambda one: -one.evidence)
            return Heard(sightings, self.register.update(sightings, time_s))
        found = self.pipeline.search(spectra.searchable, self.pipeline.num_sources)
        self._judge_geometry(found)
        candidates = found.candidates
        onsets = first_sound(found.subsample.points, candidates.masks)
        order = (-candidates.strength if self.register.replaces else onsets).argsort(stable=True)
        slots = order[candidates.present[order]].tolist()
        # Live talkers are taken to sit, or else two who take turns side by side would share an output.
        window_s = 0 if self.register.replaces else spectra.dry.shape[-1] * self.frame_s
        middles_s = (window_s * _middle(candidates.masks)).tolist()
        evidence = 1 + candidates.confidence.logit(SUREST) - math.log(TALKER / (1 - TALKER))
        if self.register.replaces:  # a stream's first windows are shorter than any that the judge has learnt from
            evidence = evidence * min(1, found.subsample.input_shape[-1] * self.frame_s / SHORTEST_SEARCH_S)
        sightings = [
            Sighting(
                found.directions[slot],
                float(evidence[slot]),
                float(candidates.strength[slot]),
                TransferFunction(candidates.responses[slot], candidates.trust[slot])
                if self.pipeline.array is None
                else None,
                middles_s[slot],
                float(candidates.confidence[slot]),
            )
            for slot in slots
        ]
        new, known = ([one.transfer for one in group if one.transfer] for group in (sightings, self.register.talkers))
        alike = None
        if new and known:
            alike = likeness(found.subsample.points, new, known) * _audible(found.subsample.points.live, known)
        heard = Heard(sightings, self.register.update(sightings, time_s, alike))
        self.was_crowded |= len(heard.rows) > int(microphones(spectra.dry))
        self.near_misses += any(
            one.confidence > NEAR_MISS and k < 0 for one, k in zip(sightings, heard.outputs, strict=True)
        )
        self.windows += 1
        return heard

    def _judge_geometry(self, found: Found) -> None:
        """One window proves little, so the verdict waits for several or for the end."""
        if self.pipeline.check_input and self.searches < SEARCHES_TO_JUDGE and found.candidates.is_talker.any():
            self.misfit, self.searches = self.misfit + found.misfit, self.searches + 1
            if self.searches == SEARCHES_TO_JUDGE:
                self.findings += of_items(Kind.BAD_GEOMETRY, bool(self.misfit > 0))

    def finish(self) -> None:
        self.findings += of_items(Kind.BAD_GEOMETRY, self.searches < SEARCHES_TO_JUDGE and bool(self.misfit > 0))
        self.findings += of_items(Kind.CROWDED, self.was_crowded)
        if self.pipeline.num_sources is None and not self.register.replaces:
            signs = len(self.register.talkers), self.near_misses > STRAY_MISSES * self.windows, self.windows > 0
            self.findings += [doubt for doubt, holds in count_doubts(*map(torch.tensor, signs)).items() if holds]


def _audible(live: Tensor, transfers: list[TransferFunction]) -> Tensor:
    """How well the `live` channels hear each talker, up to 1. One whose own channel is silent is not there."""
    responses, trust = (torch.stack(parts) for parts in zip(*transfers, strict=True))
    shares = ((power(unit_rows(responses)) * live.squeeze(-1)).sum(-1) * trust).sum(-1) / nonzero(trust.sum(-1))
    return shares / shares.max().clamp(min=WELL_HEARD)


def _middle(masks: Tensor) -> Tensor:
    """Where each source's sound is centred in the window, from 0 to 1."""
    activity = masks.mean(-2).square()
    return activity @ torch.linspace(0, 1, activity.shape[-1]).to(activity) / nonzero(activity.sum(-1))
