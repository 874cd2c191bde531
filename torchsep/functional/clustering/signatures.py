"""How a source sounds at the microphones, by which a talker who keeps their seat is known again."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.clustering.spatial_mixture import steered_shares, survey_mixture
from torchsep.functional.clustering.white_points import WhitePoints
from torchsep.functional.support.linalg import nonzero, power, unit_columns, whiten

FADE = 0.8  # of the trust in an older signature, at each renewal
STEPS = 1


class Signature(NamedTuple):
    responses: Tensor  # (band, channel), at any scale
    trust: Tensor  # (band,)

    def renewed(self, new: "Signature") -> "Signature":
        """Each band from whichever shows it better. The older one counts for less."""
        is_better = new.trust > FADE * self.trust
        responses = torch.where(is_better.unsqueeze(-1), new.responses, self.responses)
        return Signature(responses, torch.maximum(new.trust, FADE * self.trust))


def likeness(points: WhitePoints, signatures: Sequence[Signature], others: Sequence[Signature]) -> Tensor:
    """(signature, other): one for the same place and zero by chance, as seen against the background of `points`."""

    def whitened(group: Sequence[Signature]) -> tuple[Tensor, Tensor]:
        responses, trust = (torch.stack(parts, -1) for parts in zip(*group, strict=True))
        return unit_columns(whiten(points.factor, unit_columns(responses * points.live))), trust

    (first, trust), (second, other_trust) = whitened(signatures), whitened(others)
    weights = trust.unsqueeze(-1) * other_trust.unsqueeze(-2)
    chance = 1 / points.rank.clamp(min=2)
    return ((power(first.mH @ second) - chance) / (1 - chance) * weights).sum(0) / nonzero(weights.sum(0))


def signature_masks(points: WhitePoints, signatures: Sequence[Signature]) -> Tensor:
    """Masks (source, band, frame) of the talkers who sound so. What none of them explains is left to the noise."""
    steering = torch.stack([signature.responses for signature in signatures], -2)
    return survey_mixture(points, steered_shares(points, steering), STEPS)
