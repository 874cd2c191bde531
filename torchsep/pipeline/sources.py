"""What is known of the sources in a survey, and how it is measured."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.delays import compare_places, delay_correlations, delay_table
from torchsep.functional.rough_tracks import Prober, ProbeTracks
from torchsep.functional.support.linalg import power
from torchsep.functional.survey import Survey
from torchsep.functional.voicing import Combs, contrast_db, weighted_mean
from torchsep.functional.white_points import WhitePoints

BIAS = 14.2  # puts the border between voices and all else at an evidence of 0
DOUBTFUL = -2.5  # the evidence down to which a source passes for a talker whom the caller expects
NOTHING = -30.0  # the evidence of an empty slot
CLEAR_PITCH = 0.37  # a fit of `Combs` just above that of noise


class Sources(NamedTuple):
    """Slots, in no order. One that holds no source has zeros."""

    masks: Tensor  # (..., source, band, frame), on the survey
    probes: ProbeTracks
    same_place: Tensor  # (..., source, other): near one for the same place, and zero for an unrelated one
    contrast_db: Tensor  # (..., source): how far it rises above its own quiet moments
    vowels: Tensor  # (..., source), 0 to 1: how much of its low bands is its own, as a whole voice's vowels are
    focus: Tensor  # (..., source), 0 to 1: how well one delay for each pair of microphones explains it
    evidence: Tensor  # (..., source); a voice's is above 0

    @property
    def present(self) -> Tensor:
        return self.masks.detach().amax((-2, -1)) > 0

    @property
    def is_voice(self) -> Tensor:
        return self.evidence > 0

    @property
    def level_db(self) -> Tensor:
        return 10 * (power(self.probes.responses).sum((-2, -1)) + 1e-20).log10()

    def padded(self, slots: int) -> "Sources":
        """With at least so many slots."""
        spare, items = slots - self.evidence.shape[-1], self.evidence.ndim

        def grow(values: Tensor, empty: float = 0.0) -> Tensor:
            return pad(values, (0, 0) * (values.ndim - items) + (0, spare), value=empty)

        if spare <= 0:
            return self
        probes, same_place = ProbeTracks(*map(grow, self.probes)), pad(self.same_place, (0, spare, 0, spare))
        contrast, vowels, focus = map(grow, (self.contrast_db, self.vowels, self.focus))
        return Sources(grow(self.masks), probes, same_place, contrast, vowels, focus, grow(self.evidence, NOTHING))

    def where(self, condition: Tensor, other: "Sources") -> "Sources":
        """These for the items where `condition` holds, and else `other`."""
        ours, theirs = self.padded(other.evidence.shape[-1]), other.padded(self.evidence.shape[-1])

        def choose(first: Tensor, second: Tensor) -> Tensor:
            return torch.where(condition.view(condition.shape + (1,) * (first.ndim - condition.ndim)), first, second)

        probes = ProbeTracks(*map(choose, ours.probes, theirs.probes))
        return Sources(choose(ours.masks, theirs.masks), probes, *map(choose, ours[2:], theirs[2:]))


class Examiner:
    """Measures the sources that masks hold. It keeps what all rounds on one survey share."""

    def __init__(self, survey: Survey, points: WhitePoints) -> None:
        self.points, self.probe, self.delays = points, Prober(points), delay_table(survey.frequencies_hz)
        self.fine_bands, self.combs = survey.fine_bands, Combs(survey.frequencies_hz.narrow(0, 0, survey.fine_bands))
        self.sounding, self.is_mono = points.sounding.squeeze(-2), points.microphones == 1
        self.most_exclusive = 1 - 1 / points.microphones.clamp(min=2)

    def __call__(self, masks: Tensor) -> Sources:
        shares = masks.detach()
        probes = self.probe(shares)
        envelope = (probes.powers * (probes.clarity + 0.02).unsqueeze(-1)).sum(-2)
        contrast = contrast_db(envelope, shares.mean(-2), self.sounding)
        same_place, focus = compare_places(delay_correlations(probes.responses, probes.trust, self.delays))
        focus = focus.masked_fill(self.is_mono, 1)

        low, low_shares, responses, exclusivity = (
            x.narrow(-2, 0, self.fine_bands)
            for x in (probes.powers, shares, probes.responses, probes.exclusivity.unsqueeze(-1))
        )
        vowels = (exclusivity.mean((-2, -1)) / self.most_exclusive).clamp(1e-3, 1)
        frames = (low * low_shares).sum(-2)
        harmonics, colourless = self.combs.fit(
            torch.stack([low * power(responses).sum(-1, keepdim=True), low])
        ).unbind()
        evidence = (
            0.6 * contrast.clamp(max=13) + 13 * weighted_mean(harmonics, frames) + 2.3 * vowels.log() + 4 * focus - BIAS
        )
        # Clatter pauses too, and its own ringing can pass for harmonics. Without that colour, it has no clear pitch.
        pitch = weighted_mean(colourless, frames * colourless.clamp(min=0) ** 3)
        return Sources(
            masks, probes, same_place, contrast, vowels, focus, torch.minimum(evidence, 60 * (pitch - CLEAR_PITCH))
        )
