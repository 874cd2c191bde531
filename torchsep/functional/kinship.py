"""Finds the voices that are parts of one: a talker before and after a move, or a talker and a wall's echo."""

import math

import torch
from torch import Tensor

from torchsep.functional.rough_tracks import ProbeTracks
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.linalg import nonzero, power
from torchsep.functional.support.precision import full_precision
from torchsep.functional.support.smoothing import moving_average

HANDOVER_FRAMES = 9
SIDE_BY_SIDE, CLOSE, ONE_PLACE = 0.5, 0.7, 0.85  # in `same_place`
ONE_SIGNAL, UNRELATED = 0.2, 0.06  # in squared coherence
IN_ORDER = 0.85  # the share of one source that precedes the other
FADING = 0.11  # the `_overlap` of two sources that fade into each other
ONE_RHYTHM = 0.45  # in the correlation of two envelopes
TOO_FEW_FRAMES, ENOUGH_FRAMES = 80, 300


@full_precision
def kin(masks: Tensor, probes: ProbeTracks, same_place: Tensor, microphones: Tensor) -> Tensor:
    """True at (..., source, other) where both belong to one talker. `microphones` (..., 1) counts the live ones."""
    activity = masks.mean(-2).square()
    activity = activity / nonzero(activity.sum(-1, keepdim=True))
    before = activity.cumsum(-1) @ activity.mT
    order, place = torch.maximum(before, before.mT), torch.maximum(same_place, same_place.mT)
    coherence = _shared_coherence(probes, moving_average(activity, HANDOVER_FRAMES, -1))
    sounding = masks.amax((-3, -2), keepdim=True).squeeze(-2) > 0
    # It takes some seconds to show that two sources at one place are unrelated.
    proof = ((sounding.sum(-1, keepdim=True) - TOO_FEW_FRAMES) / (ENOUGH_FRAMES - TOO_FEW_FRAMES)).clamp(0, 1)

    # The more they hold one signal while the one hands over, the less clear their order need be.
    walked = (place > SIDE_BY_SIDE) & (coherence > ONE_SIGNAL) & (order + 1.2 * coherence > 1)
    # With no microphone to spare, neighbours leak into each other's tracks. Then they must truly fade into each other.
    has_spare = ((activity.amax(-1) > 0).sum(-1, keepdim=True) < microphones).unsqueeze(-1)
    walked = walked & (has_spare | (_overlap(masks) > FADING))
    at_one_place = torch.minimum(same_place, same_place.mT) > ONE_PLACE
    stayed = at_one_place & ((order > IN_ORDER) | (coherence > UNRELATED * proof))
    # Two talkers who leak into each other's tracks rise and fall together too, but then they are coherent.
    echoed = (place > CLOSE) & (_envelope_correlation(probes, sounding) - coherence > ONE_RHYTHM)
    return walked | stayed | echoed


@full_precision
def chains(links: Tensor) -> Tensor:
    """Ones at (..., head, member) for each set of linked sources. Its first slot is its head."""
    count = links.shape[-1]
    slots = torch.arange(count, device=links.device)
    reach = (links | (slots == slots.unsqueeze(-1))).float()
    for _ in range(math.ceil(math.log2(count))):
        reach = (reach @ reach).clamp(max=1)
    return reach * (reach.tril(-1).sum(-1, keepdim=True) == 0)


def _overlap(masks: Tensor) -> Tensor:
    """The share of the briefer source's time in which the other sounds too."""
    activity = moving_average(masks.mean(-2), HANDOVER_FRAMES, -1)
    activity = (activity / nonzero(activity.amax(-1, keepdim=True))).square()
    total = activity.sum(-1, keepdim=True)
    both = torch.minimum(activity.unsqueeze(-2), activity.unsqueeze(-3)).sum(-1)
    return both / nonzero(torch.minimum(total, total.mT))


def _shared_coherence(probes: ProbeTracks, activity: Tensor) -> Tensor:
    """Squared coherence between tracks, over the frames in which both are active."""
    tracks, activity = swap_bands(probes.tracks), (activity / nonzero(activity.amax(-1, keepdim=True))).unsqueeze(-3)
    weighted = tracks * activity
    energy = (swap_bands(probes.powers) * activity) @ activity.mT
    coherence = power(weighted @ weighted.mH.resolve_conj()) / nonzero(energy * energy.mT)
    return probes.trusted_mean(coherence)


def _envelope_correlation(probes: ProbeTracks, sounding: Tensor) -> Tensor:
    envelope = (probes.powers * probes.clarity.unsqueeze(-1)).sum(-2).sqrt()
    envelope = (envelope - envelope.sum(-1, keepdim=True) / sounding.sum(-1, keepdim=True).clamp(min=1)) * sounding
    envelope = envelope * nonzero(envelope.square().sum(-1, keepdim=True)).rsqrt()
    return envelope @ envelope.mT
