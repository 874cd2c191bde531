"""The last gains, for what no beam can cancel."""

import torch
from torch import Tensor

from torchsep.functional.support.levels import microphones
from torchsep.functional.support.linalg import nonzero, power
from torchsep.functional.support.smoothing import moving_average, moving_sum
from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.batches import Shortcuts
from torchsep.pipeline.proposal import Proposal

MASK_FLOOR = 0.05
SURELY_ACTIVE, GATE_FRAMES = 0.25, 9
LEAST_OWN_SHARE, LEAK_FRAMES, LEAK_FLOOR = 0.2, 17, 0.1  # a higher share cuts into real voices in overlap


def last_gains(pipeline: TalkerPipeline, proposal: Proposal, tracks: Tensor, masks: Tensor, dry: Tensor) -> Tensor:
    tracks = within_turns(tracks, proposal.activity)
    if pipeline.wiener_filter is None or proposal.voices is None:
        return tracks
    tracks = tracks * _leak_gain(tracks, masks)
    # No beam cancels as many talkers as there are microphones, so there the masks must do the rest.
    is_crowded = (proposal.voices > microphones(dry))[..., None, None, None]
    if Shortcuts(pipeline.check_input).surely(~is_crowded):
        return tracks
    return tracks * torch.where(is_crowded, (masks + MASK_FLOOR).sqrt(), 1.0)


def within_turns(tracks: Tensor, activity: Tensor | None) -> Tensor:
    """Fades each track in and out with its turns, where they are given."""
    if activity is None:
        return tracks
    shut = 1 - (activity / SURELY_ACTIVE).clamp(max=1)
    return tracks * (1 - moving_average(shut, GATE_FRAMES, -1)).unsqueeze(-2)


def _leak_gain(tracks: Tensor, masks: Tensor) -> Tensor:
    """Turns a track down while most of it lies in the other talkers' masks, since its own is then silent."""
    powers = power(tracks)
    own, every = (moving_sum((powers * x).sum(-2, True), LEAK_FRAMES, -1) for x in (masks, masks.sum(-3, True)))
    surplus = (own - LEAST_OWN_SHARE * every) / nonzero(every)  # zero in unsearched frames, which have no masks
    return (1 + surplus / LEAST_OWN_SHARE).clamp(LEAK_FLOOR, 1)
