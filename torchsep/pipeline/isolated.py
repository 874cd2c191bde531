"""A talker whose channel shares nothing with the others is taken from that channel alone.

The others have nothing to cancel in it and nothing to predict of it. A beam or a prediction would fit them to it by
chance, which only harms the voice.
"""

import math

import torch
from torch import Tensor

from torchsep.functional.dereverberation.prediction import affordable_taps
from torchsep.functional.dereverberation.prediction_gain import prediction_share, reverberance
from torchsep.functional.support.levels import QUIET_SHARE, point_power, quiet_level, some_bands, sounding_frames
from torchsep.functional.support.linalg import blend, nonzero, power
from torchsep.functional.support.smoothing import moving_average
from torchsep.nn.dereverberation import MCLP, TrackPrediction
from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.gains import LEAK_FLOOR, LEAK_FRAMES, within_turns
from torchsep.pipeline.proposal import Proposal

NOISE_OVER_QUIET = -1 / math.log(1 - QUIET_SHARE)  # a steady noise's mean power, over its `quiet_level`


def has_channel_to_itself(proposal: Proposal, isolated: Tensor, channels: Tensor) -> Tensor:
    """Whether each talker's one of `channels` (..., source) is `isolated` (..., channel), and no other talker's."""
    sharing = (channels.unsqueeze(-1) == channels.unsqueeze(-2)) & proposal.heard[..., None, : proposal.outputs]
    return isolated.gather(-1, channels) & (sharing.sum(-1) == 1)


def from_own_channels(
    pipeline: TalkerPipeline, spectrum: Tensor, proposal: Proposal, channels: Tensor
) -> tuple[Tensor, Tensor]:
    """Each talker's spectrum, linear and post-filtered, from its one of `channels` (..., source)."""
    mono = spectrum.take_along_dim(channels[..., None, None], -3).unsqueeze(-3)  # a batch of mono recordings
    sounding = sounding_frames(point_power(some_bands(spectrum))).unsqueeze(-4)  # a gate's silence is a pause too
    linear = _dereverberated(pipeline, mono * proposal.heard[..., : proposal.outputs, None, None, None], sounding)
    return linear.squeeze(-3), within_turns(_denoised(pipeline, linear, sounding).squeeze(-3), proposal.activity)


def _dereverberated(pipeline: TalkerPipeline, mono: Tensor, sounding: Tensor) -> Tensor:
    """Dry speech is left alone, where any prediction takes only from the voice."""
    if (mclp := pipeline.mclp) is None:
        return mono
    dry = refined = mclp(mono)
    if isinstance(pipeline.prediction, TrackPrediction):
        refined = pipeline.prediction.refine(mono, dry, power(_denoised(pipeline, dry, sounding)), None, None)
    if not isinstance(mclp, MCLP):  # a caller's own block has an unknown size
        return refined
    fit = mono, dry, pipeline.sample_rate, affordable_taps(mclp.taps, mclp.coefficients, 1), mclp.frames_per_coefficient
    return blend(mono, refined, prediction_share(*fit) * reverberance(*fit))


def _denoised(pipeline: TalkerPipeline, track: Tensor, sounding: Tensor) -> Tensor:
    """With no other channel to compare with, the noise shows only in the pauses. Those are turned down."""
    if pipeline.wiener_filter is None:
        return track
    powers = power(track)
    noise_power = NOISE_OVER_QUIET * quiet_level(powers, sounding)
    level, noise = moving_average(powers.sum(-2, True), LEAK_FRAMES, -1), noise_power.sum(-2, True)
    pause_gain = torch.where(level < 2 * noise, level / nonzero(noise) - 1, 1.0).clamp(min=LEAK_FLOOR)
    return pause_gain * pipeline.wiener_filter(track, noise_power, torch.ones_like(powers))
