"""How much of MCLP's prediction the tracks can spare, and a second prediction for each talker."""

import torch
from torch import Tensor

from torchsep.functional.dereverberation.prediction import affordable_taps
from torchsep.functional.dereverberation.prediction_gain import prediction_share
from torchsep.functional.support.linalg import blend, power
from torchsep.nn.dereverberation import MCLP, TrackPrediction, WeightedPrediction
from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.extraction.beams import Beams, Tracks, softened
from torchsep.pipeline.front import Spectra
from torchsep.pipeline.proposal import Proposal
from torchsep.pipeline.shortcuts import Shortcuts

LEAST_REFINEMENT = 0.4  # the share of a lone talker's own prediction that is subtracted even in a dry place
SHARED_ODDS = 1.5  # of a talker against the others, at its best microphone; at twice these, that is its own
QUIET_STRESS = 0.45  # of the second beam; more helps many microphones in a quiet room, and harms few in a noisy one


def subtracted_share(pipeline: TalkerPipeline, spectra: Spectra, proposal: Proposal) -> Tensor | None:
    """How much of the prediction to subtract; None for all of it.

    In a short clip of a dry or noisy place, it takes more of a voice than of the room. Talkers who share their
    microphones need all of it nonetheless, since the beamformer cannot cancel a reverberant one.
    """
    if proposal.merit is None or proposal.voices is None or not isinstance(mclp := pipeline.mclp, MCLP):
        return None
    odds = proposal.merit.odds.amax(-1).masked_fill_(~proposal.heard, torch.inf).amin(-1)
    needed = (2 - odds / SHARED_ODDS).clamp(0, 1).masked_fill_(proposal.voices > proposal.heard.sum(-1), 1)
    if Shortcuts(pipeline.check_input).surely(needed == 1):
        return None
    taps = affordable_taps(mclp.taps, mclp.coefficients, spectra.dry.shape[-3])
    share = prediction_share(spectra.reverberant, spectra.dry, pipeline.sample_rate, taps, mclp.frames_per_coefficient)
    return torch.maximum(share, needed[..., None, None, None])


def predict_each(
    prediction: WeightedPrediction, beams: Beams, spectra: Spectra, dry: Tensor, share: Tensor | None
) -> Tracks:
    """A first beam shows each talker's power, by which to steer and dereverberate again."""
    source_power = power(beams.filtered(beams.by_masks(dry)))
    if not isinstance(prediction, TrackPrediction):  # the caller's own block gives all channels for each talker
        return beams.by_power(prediction(spectra.reverberant, source_power), source_power)
    second = beams.by_power(dry, softened(source_power, QUIET_STRESS))
    source_power = power(beams.filtered(second))
    refined = prediction.refine(spectra.reverberant, second.linear, source_power, beams.activity, spectra.factors)
    if share is not None:
        refined = blend(second.linear, refined, share.clamp(min=LEAST_REFINEMENT * beams.is_lone))
    return second._replace(linear=refined)
