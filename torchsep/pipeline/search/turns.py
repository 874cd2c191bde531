"""The proposer for talkers whose turns are given: guided source separation (Boeddeker and others, 2018)."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torchsep.errors import InputError
from torchsep.functional.clustering.spatial_mixture import guided_mixture, subsample_mixture
from torchsep.functional.clustering.subsample import FRAME_STEP, take_subsample
from torchsep.functional.support.levels import microphones
from torchsep.limits import MAX_ASKED_SOURCES
from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.proposal import Proposal
from torchsep.pipeline.search import describe

GUIDED_STEPS, FREE_STEPS = 3, 2  # the free ones find the remarks that nobody labelled
MARGIN_S = 0.3  # by which a turn's ends may be off


def guided_talkers(pipeline: TalkerPipeline, dry: Tensor, activity: Tensor) -> Proposal:
    """A track for each row of `activity` (..., source, frame)."""
    subsample, activity = take_subsample(dry, pipeline.sample_rate), _widened(pipeline, activity)
    masks = guided_mixture(subsample.points, activity[..., ::FRAME_STEP], GUIDED_STEPS)
    masks = subsample_mixture(subsample.points, masks, FREE_STEPS)
    heard = (activity.detach().amax(-1) > 0) & (microphones(dry) > 0).unsqueeze(-1)
    proposal = Proposal.of_masks(subsample, masks, describe(pipeline, subsample, masks)[0] * heard.unsqueeze(-1), heard)
    count = torch.full_like(proposal.num_sources, proposal.outputs)
    return proposal._replace(num_sources=count, voices=proposal.num_sources, activity=activity)


def _widened(pipeline: TalkerPipeline, activity: Tensor) -> Tensor:
    margin = round(MARGIN_S * pipeline.sample_rate / pipeline.stft.hop_length)
    return max_pool1d(activity.reshape(-1, 1, activity.shape[-1]), 2 * margin + 1, 1, margin).view(activity.shape)


def check_activity(pipeline: TalkerPipeline, dry: Tensor, activity: Any) -> Tensor:
    """With the frames of `dry`. Any other number of frames is spread evenly over the waveform."""
    pipeline.check_beamformer("turns")
    activity, items, frames = torch.as_tensor(activity, device=dry.device), dry.shape[:-3], dry.shape[-1]
    if activity.ndim < 2 or activity.shape[:-2] not in ((), items) or not activity.numel() or activity.is_complex():
        raise InputError(f"activity must be real and {(*items, 'source', 'frame')}, not {tuple(activity.shape)}")
    if activity.shape[-2] > max(MAX_ASKED_SOURCES, activity.shape[-1]):
        raise InputError(f"activity must be (..., source, frame), but {tuple(activity.shape)} looks transposed")
    activity = activity.to(dry.dtype.to_real())
    pipeline.check_shares("activity", activity)
    if (given := activity.shape[-1]) != frames:
        activity = activity.index_select(-1, (2 * torch.arange(frames, device=dry.device) + 1) * given // (2 * frames))
    return activity.expand(*items, -1, -1)
