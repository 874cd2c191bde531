"""The stage that turns proposed talkers into their spectra."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.functional.clustering.spatial_mixture import initial_masks
from torchsep.functional.dereverberation.prediction import affordable_taps
from torchsep.functional.dereverberation.prediction_gain import prediction_share
from torchsep.functional.separation.beamformer import BeamformerSums
from torchsep.functional.separation.rumble import rumble_gains
from torchsep.functional.support.covariance import Carry, no_carry
from torchsep.functional.support.levels import band_energy, channel_gains, microphones, point_power
from torchsep.functional.support.linalg import blend, nonzero, power
from torchsep.functional.support.smoothing import moving_average
from torchsep.nn.dereverberation import MCLP, TrackPrediction
from torchsep.nn.separation import Beamformer
from torchsep.nn.stft import band_frequencies
from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.front import Spectra
from torchsep.pipeline.proposal import Proposal
from torchsep.pipeline.search.directions import plane_waves, separate_by_direction
from torchsep.pipeline.shortcuts import Shortcuts

LEAST_REFINEMENT = 0.4  # the share of a lone talker's own prediction that is subtracted even in a dry place
SHARED_ODDS = 1.5  # of a talker against the others, at its best microphone; at twice these, that is its own
MASK_FLOOR = 0.05
OUT_OF_TURN = 0.03  # the weight of frames outside a speaker's turns
SURELY_ACTIVE, GATE_FRAMES = 0.25, 9
LEAST_OWN_SHARE, LEAK_FRAMES, LEAK_FLOOR = 0.2, 17, 0.1  # a higher share cuts into real voices in overlap
FADED = 2.0**-30  # a power of two, so that undoing it is exact
# How far a beam stresses the points where its talker is quiet, judged by masks and then by a track.
FIRST_STRESS, QUIET_STRESS = 0.3, 0.45  # more helps many microphones in a quiet room, and harms few in a noisy one
LONE_TRUST = 0.88  # in a lone talker's mask: with nobody to cancel, deep nulls only cut into a real voice
MASK_DOUBT = 1e-4  # keeps a point that a mask leaves empty from outweighing all others


class Carries(NamedTuple):
    """How each statistic is joined with that of a stream's earlier blocks."""

    energy: Carry[Tensor] = no_carry
    rumble: Carry[Tensor] = no_carry
    dry: Carry[Tensor] = no_carry  # the spatial covariance after MCLP
    beamformer: Carry[BeamformerSums] = no_carry
    own_beamformer: Carry[BeamformerSums] = no_carry  # the second one, which knows each talker's power


NO_CARRIES = Carries()


def extract(
    pipeline: TalkerPipeline,
    spectra: Spectra,
    proposal: Proposal,
    references: Tensor | None,
    carries: Carries = NO_CARRIES,
) -> tuple[Tensor, Tensor]:
    """The talkers' spectra, linear and post-filtered. `references` are as `Proposal.references` gives them."""
    spectrum, dry = spectra.reverberant, spectra.dry
    masks, outputs = proposal.masks, proposal.outputs
    steering = _steering(pipeline, spectrum, proposal, carries.energy)
    if masks is None:
        linear, filtered = separate_by_direction(pipeline, dry, steering, carries.dry)
        if pipeline.beamformer is None:
            return linear.narrow(-3, 0, outputs), filtered.narrow(-3, 0, outputs)
        masks = initial_masks(linear, filtered)
    assert pipeline.beamformer is not None and references is not None
    shortcuts = Shortcuts(pipeline.check_input)
    if pipeline.mixture is not None and not proposal.masks_are_final:
        masks = pipeline.mixture(dry, masks)

    masks = masks.narrow(-3, 0, outputs)
    share = None if proposal.voices is None else _subtracted_share(pipeline, spectra, proposal)
    dry = dry if share is None else blend(spectrum, dry, share)
    is_lone = masks.new_zeros(()).bool() if proposal.voices is None else proposal.voices[..., None, None, None] <= 1
    trusted = masks * torch.where(is_lone, LONE_TRUST, 1.0)
    # One microphone is the reference. A sum of all would cancel the bands where the geometry is a little off.
    is_reference = torch.arange(dry.shape[-3], device=dry.device).unsqueeze(-1) == references[..., None, 1:]
    steering = steering.narrow(-1, 0, outputs) * is_reference.unsqueeze(-3)
    intact = spectrum if spectra.intact is None else spectrum * spectra.intact[..., None, None, :]
    steering = steering / rumble_gains(intact, pipeline.sample_rate, carries.rumble).unsqueeze(-1)
    # A beam need cancel only those who speak during a turn, so it copes with more speakers than microphones.
    stress = None if proposal.activity is None else proposal.activity + OUT_OF_TURN
    beamformer = pipeline.beamformer if stress is None else partial(pipeline.beamformer, activity=stress)
    beamform = partial(_beamform, beamformer, spectra.intact, trusted, steering)
    # Short blocks, which go by direction, are too short to stress. A caller's own beamformer may not take a power here.
    guesses = proposal.masks is not None and type(pipeline.beamformer) is Beamformer
    guess = [_softened((masks + MASK_DOUBT) * point_power(dry), FIRST_STRESS)] if guesses else []
    linear, noise_power = beamform(dry, carries.beamformer, *guess)
    if pipeline.prediction is not None:
        source_power = power(_wiener(pipeline, linear, noise_power, masks))
        if isinstance(pipeline.prediction, TrackPrediction):
            linear, noise_power = beamform(dry, carries.own_beamformer, _softened(source_power, QUIET_STRESS))
            source_power = power(_wiener(pipeline, linear, noise_power, masks))
            refined = pipeline.prediction.refine(spectrum, linear, source_power, stress)
            linear = refined if share is None else blend(linear, refined, share.clamp(min=LEAST_REFINEMENT * is_lone))
        else:
            # The caller's own block gives all channels for each talker.
            each = pipeline.prediction(spectrum, source_power)
            linear, noise_power = beamform(each, carries.own_beamformer, source_power)
    filtered = _wiener(pipeline, linear, noise_power, masks)
    if proposal.activity is not None:
        filtered = filtered * _gate(proposal.activity)
    if pipeline.wiener_filter is None or proposal.voices is None:
        return linear, filtered
    filtered = filtered * _leak_gain(filtered, masks)
    # No beam cancels as many talkers as there are microphones, so there the masks must do the rest.
    is_crowded = (proposal.voices > microphones(dry))[..., None, None, None]
    if shortcuts.surely(~is_crowded):
        return linear, filtered
    return linear, filtered * torch.where(is_crowded, (masks + MASK_FLOOR).sqrt(), 1.0)


def _beamform(
    beamformer: Callable[..., tuple[Tensor, Tensor]],
    intact: Tensor | None,
    masks: Tensor,
    steering: Tensor,
    spectrum: Tensor,
    carry: Carry[BeamformerSums],
    *source_power: Tensor,
) -> tuple[Tensor, Tensor]:
    """A beam is linear, so frames that go in faded are kept out of its statistics, and still come out whole."""
    if intact is None:
        return beamformer(spectrum, masks, steering, *source_power, carry=carry)
    fade = torch.where(intact, 1.0, FADED)[..., None, None, :]
    faded = spectrum * (fade if spectrum.ndim == fade.ndim else fade.unsqueeze(-2))
    linear, noise_power = beamformer(faded, masks, steering, *(x * fade for x in source_power), carry=carry)
    return linear * (1 / fade), noise_power


def _softened(source_power: Tensor, exponent: float) -> Tensor:
    return nonzero(source_power) ** exponent * (source_power > 0)


def _gate(activity: Tensor) -> Tensor:
    """Fades a track in and out with its turns."""
    shut = 1 - (activity / SURELY_ACTIVE).clamp(max=1)
    return (1 - moving_average(shut, GATE_FRAMES, -1)).unsqueeze(-2)


def _leak_gain(tracks: Tensor, masks: Tensor) -> Tensor:
    """Turns a track down while most of it lies in the other talkers' masks, since its own is then silent."""
    powers = power(tracks)
    own, every = (moving_average((powers * x).sum(-2, True), LEAK_FRAMES, -1) for x in (masks, masks.sum(-3, True)))
    return (own / nonzero(torch.maximum(own, LEAST_OWN_SHARE * every))).clamp(min=LEAK_FLOOR)


def _subtracted_share(pipeline: TalkerPipeline, spectra: Spectra, proposal: Proposal) -> Tensor | None:
    """How much of the prediction to subtract; None for all of it.

    In a short clip of a dry or noisy place, it takes more of a voice than of the room. Talkers who share their
    microphones need all of it nonetheless, since the beamformer cannot cancel a reverberant one.
    """
    assert proposal.merit is not None and proposal.voices is not None
    odds = torch.where(proposal.heard, proposal.merit.odds.amax(-1), torch.inf).amin(-1)
    needed = torch.where(proposal.voices > proposal.heard.sum(-1), 1, (2 - odds / SHARED_ODDS).clamp(0, 1))
    if not isinstance(mclp := pipeline.mclp, MCLP) or Shortcuts(pipeline.check_input).surely(needed == 1):
        return None
    taps = affordable_taps(mclp.taps, mclp.coefficients, spectra.dry.shape[-3])
    share = prediction_share(spectra.reverberant, spectra.dry, pipeline.sample_rate, taps, mclp.frames_per_coefficient)
    return torch.maximum(share, needed[..., None, None, None])


def _steering(pipeline: TalkerPipeline, spectrum: Tensor, proposal: Proposal, carry: Carry[Tensor]) -> Tensor:
    """With an array, it gives each track the level and the timing of the array's centre."""
    if pipeline.array is None:
        return proposal.heard[..., None, None, :] * spectrum.new_ones(spectrum.shape[-3], 1)
    gains, hz = channel_gains(carry(band_energy(spectrum))), band_frequencies(spectrum, pipeline.sample_rate)
    return plane_waves(pipeline.voting.positions, gains, proposal.directions, proposal.heard, hz)


def _wiener(pipeline: TalkerPipeline, linear: Tensor, noise_power: Tensor, masks: Tensor) -> Tensor:
    return linear if pipeline.wiener_filter is None else pipeline.wiener_filter(linear, noise_power, masks)
