"""Relative transfer functions: how a source sounds at the microphones, by which a seated talker is known again."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.clustering.spatial_mixture import steered_shares, subsample_mixture
from torchsep.functional.clustering.subsample import WhitenedPoints
from torchsep.functional.support.linalg import nonzero, power, unit_columns, whiten

FADE = 0.8  # of the trust in an older transfer function, at each renewal
STEPS = 1


class TransferFunction(NamedTuple):
    responses: Tensor  # (band, channel), at any scale
    trust: Tensor  # (band,)

    def renewed(self, new: "TransferFunction") -> "TransferFunction":
        """Each band from whichever shows it better. The older one counts for less."""
        is_better = new.trust > FADE * self.trust
        responses = torch.where(is_better.unsqueeze(-1), new.responses, self.responses)
        return TransferFunction(responses, torch.maximum(new.trust, FADE * self.trust))


def likeness(
    points: WhitenedPoints, transfers: Sequence[TransferFunction], others: Sequence[TransferFunction]
) -> Tensor:
    """(transfer, other): one for the same place and zero by chance, as seen against the background of `points`."""

    def whitened(group: Sequence[TransferFunction]) -> tuple[Tensor, Tensor]:
        responses, trust = (torch.stack(parts, -1) for parts in zip(*group, strict=True))
        return unit_columns(whiten(points.factor, unit_columns(responses * points.live))), trust

    (first, trust), (second, other_trust) = whitened(transfers), whitened(others)
    weights = trust.unsqueeze(-1) * other_trust.unsqueeze(-2)
    chance = 1 / points.rank.clamp(min=2)
    return ((power(first.mH @ second) - chance) / (1 - chance) * weights).sum(0) / nonzero(weights.sum(0))


def transfer_function_masks(points: WhitenedPoints, transfers: Sequence[TransferFunction]) -> Tensor:
    """Masks (source, band, frame) of the talkers who sound so. What none of them explains is left to the noise."""
    steering = torch.stack([transfer.responses for transfer in transfers], -2)
    return subsample_mixture(points, steered_shares(points, steering), STEPS)
