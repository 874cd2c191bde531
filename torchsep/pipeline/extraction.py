"""The stage that turns proposed talkers into their spectra: masks, beams, each one's own prediction, and gains."""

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
from torchsep.functional.support.levels import band_energy, channel_gains, point_power
from torchsep.functional.support.linalg import blend, nonzero, power
from torchsep.nn.dereverberation import MCLP, TrackPrediction, WeightedPrediction
from torchsep.nn.separation import Beamformer
from torchsep.nn.stft import band_frequencies
from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.batches import Shortcuts
from torchsep.pipeline.directions import plane_waves, separate_by_direction
from torchsep.pipeline.front import Spectra
from torchsep.pipeline.gains import last_gains
from torchsep.pipeline.isolated import from_own_channels, has_channel_to_itself
from torchsep.pipeline.proposal import Proposal

OUT_OF_TURN = 0.03  # the weight of frames outside a speaker's turns
FADED = 2.0**-30  # a power of two, so that undoing it is exact
FIRST_STRESS = 0.3  # how far the first beam stresses the points where its talker is quiet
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


class Tracks(NamedTuple):
    linear: Tensor  # (..., source, freq, frame)
    noise_power: Tensor  # (..., source, freq, 1)


class Beams:
    """What all beams of one extraction share."""

    def __init__(
        self,
        pipeline: TalkerPipeline,
        spectra: Spectra,
        proposal: Proposal,
        masks: Tensor,
        steering: Tensor,
        references: Tensor,
        carries: Carries,
    ) -> None:
        self.masks, self.reliable, self.carries = masks, spectra.reliable, carries
        self.wiener_filter, voices = pipeline.wiener_filter, proposal.voices
        self.is_lone = masks.new_zeros(()).bool() if voices is None else voices[..., None, None, None] <= 1
        self.trusted = masks.addcmul(masks, self.is_lone, value=LONE_TRUST - 1)

        # One microphone is the reference. A sum of all would cancel the bands where the geometry is a little off.
        is_reference = torch.arange(steering.shape[-2], device=masks.device).unsqueeze(-1) == references[..., None, 1:]
        intact = spectra.reverberant
        intact = intact if spectra.intact is None else intact * spectra.intact[..., None, None, :]
        rumble = rumble_gains(intact, pipeline.sample_rate, carries.rumble).unsqueeze(-1)
        self.steering = steering.narrow(-1, 0, proposal.outputs) * is_reference.unsqueeze(-3) / rumble

        # A beam need cancel only those who speak during a turn, so it copes with more speakers than microphones.
        self.activity = None if proposal.activity is None else proposal.activity + OUT_OF_TURN
        assert pipeline.beamformer is not None
        turns = {} if self.activity is None else {"activity": self.activity}
        self.beamformer: Callable[..., tuple[Tensor, Tensor]] = partial(pipeline.beamformer, **turns)
        # Short blocks, which go by direction, are too short to stress. A caller's own block may not take a power.
        self.guesses_power = proposal.masks is not None and type(pipeline.beamformer) is Beamformer

    def by_masks(self, dry: Tensor) -> Tracks:
        guess = [softened((self.masks + MASK_DOUBT) * point_power(dry), FIRST_STRESS)] if self.guesses_power else []
        return self._steer(dry, self.carries.beamformer, *guess)

    def by_power(self, dry: Tensor, source_power: Tensor) -> Tracks:
        return self._steer(dry, self.carries.own_beamformer, source_power)

    def filtered(self, tracks: Tracks) -> Tensor:
        return tracks.linear if self.wiener_filter is None else self.wiener_filter(*tracks, self.masks)

    def _steer(self, dry: Tensor, carry: Carry[BeamformerSums], *source_power: Tensor) -> Tracks:
        if self.reliable is None:
            return Tracks(*self.beamformer(dry, self.trusted, self.steering, *source_power, carry=carry))
        # A beam is linear, so frames that go in faded are kept out of its statistics, and still come out whole.
        fade = torch.where(self.reliable, 1.0, FADED)[..., None, None, :]
        faded, powers = dry * (fade if dry.ndim == fade.ndim else fade.unsqueeze(-2)), (x * fade for x in source_power)
        linear, noise_power = self.beamformer(faded, self.trusted, self.steering, *powers, carry=carry)
        return Tracks(linear * (1 / fade), noise_power)


def steering_of(pipeline: TalkerPipeline, spectrum: Tensor, proposal: Proposal, carries: Carries) -> Tensor:
    """With an array, it gives each track the level and the timing of the array's centre."""
    if pipeline.array is None:
        return proposal.heard[..., None, None, :] * spectrum.new_ones(spectrum.shape[-3], 1)
    gains, hz = channel_gains(carries.energy(band_energy(spectrum))), band_frequencies(spectrum, pipeline.sample_rate)
    return plane_waves(pipeline.voting.positions, gains, proposal.directions, proposal.heard, hz)


def softened(source_power: Tensor, exponent: float) -> Tensor:
    return nonzero(source_power).log().mul_(exponent).exp() * source_power.sign()  # quicker than a power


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


def extract(
    pipeline: TalkerPipeline,
    spectra: Spectra,
    proposal: Proposal,
    references: Tensor | None,
    carries: Carries = NO_CARRIES,
) -> tuple[Tensor, Tensor]:
    """The talkers' spectra, linear and post-filtered. `references` are as `Proposal.references` gives them."""
    masks, steering = proposal.masks, steering_of(pipeline, spectra.reverberant, proposal, carries)
    if masks is None:
        linear, filtered = separate_by_direction(pipeline, spectra.dry, steering, carries.dry)
        if pipeline.beamformer is None:  # the paper's system ends here
            return linear.narrow(-3, 0, proposal.outputs), filtered.narrow(-3, 0, proposal.outputs)
        masks = initial_masks(linear, filtered)
    if pipeline.mixture is not None and not proposal.masks_are_final:
        masks = pipeline.mixture(spectra.dry, masks)

    assert references is not None
    beams = Beams(pipeline, spectra, proposal, masks.narrow(-3, 0, proposal.outputs), steering, references, carries)
    if spectra.isolated is None:
        return _by_beams(pipeline, spectra, proposal, beams)

    channels = references[..., 1:]
    needs_beam = ~has_channel_to_itself(proposal, spectra.isolated, channels) & proposal.heard[..., : proposal.outputs]
    tracks = from_own_channels(pipeline, spectra.reverberant, proposal, channels)
    if not needs_beam.any():
        return tracks
    pairs = zip(_by_beams(pipeline, spectra, proposal, beams), tracks, strict=True)
    linear, filtered = (torch.where(needs_beam[..., None, None], *pair) for pair in pairs)
    return linear, filtered


def _by_beams(pipeline: TalkerPipeline, spectra: Spectra, proposal: Proposal, beams: Beams) -> tuple[Tensor, Tensor]:
    share = subtracted_share(pipeline, spectra, proposal)
    dry = spectra.dry if share is None else blend(spectra.reverberant, spectra.dry, share)
    if pipeline.prediction is None:
        tracks = beams.by_masks(dry)
    else:
        tracks = predict_each(pipeline.prediction, beams, spectra, dry, share)
    return tracks.linear, last_gains(pipeline, proposal, beams.filtered(tracks), beams.masks, dry)
