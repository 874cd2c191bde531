"""The stage that turns proposed talkers into their spectra: masks, beams, each one's own prediction, and gains."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep import nn
from torchsep.functional.clustering.spatial_mixture import initial_masks
from torchsep.functional.dereverberation.prediction import Factors
from torchsep.functional.dereverberation.prediction_gain import prediction_share, reverberance
from torchsep.functional.separation.rumble import rumble_energy, rumble_gains
from torchsep.functional.support.levels import (
    band_energy,
    channel_gains,
    microphones,
    point_power,
    some_bands,
    sounding_frames,
)
from torchsep.functional.support.linalg import blend, nonzero, power
from torchsep.functional.support.smoothing import ramp
from torchsep.nn import protocols
from torchsep.nn.block import check_returned, is_stock
from torchsep.nn.stft import band_frequencies
from torchsep.pipeline.directions import PaperChain, plane_waves
from torchsep.pipeline.front import Spectra, dereverberate
from torchsep.pipeline.gains import leak_gate, mask_gain, pause_gate, steady_noise, turn_gain
from torchsep.pipeline.proposal import Proposal, References
from torchsep.pipeline.top_band import TopBand

OUT_OF_TURN = 0.03  # the weight of frames outside a speaker's turns
LONE_TRUST = 0.88  # in a lone talker's mask: with nobody to cancel, deep nulls only cut into a real voice
MASK_DOUBT = 1e-4  # keeps a point that a mask leaves empty from outweighing all others
# How far each beam favours the points where its talker is quiet. More helps many microphones in a quiet room, and
# harms few in a noisy one.
FIRST_POWER_EXPONENT, SECOND_POWER_EXPONENT = 0.3, 0.45
LEAST_REFINEMENT = 0.4  # the share of a lone talker's own prediction that is subtracted even in a dry place
SHARED_ODDS = 1.5  # of a talker against the others, at its best microphone; at twice these, that is its own


class Tracks(NamedTuple):
    """Both are (..., output, freq, frame)."""

    linear: Tensor
    filtered: Tensor


class Levels(NamedTuple):
    """Sums over the input's frames, which a caller may pool across windows."""

    channels: Tensor  # `band_energy`
    rumble: Tensor  # `rumble_energy`

    @classmethod
    def of(cls, spectra: Spectra, sample_rate: int) -> "Levels":
        heard = spectra.reverberant
        intact = heard if spectra.intact is None else heard * spectra.intact[..., None, None, :]
        return cls(band_energy(heard), rumble_energy(intact, sample_rate))


@dataclass(frozen=True)
class Extraction:
    sample_rate: int
    chain: PaperChain | None  # with an array
    mclp: protocols.MCLP | None
    mixture: protocols.SpatialMixture | None
    beamformers: Sequence[protocols.Beamformer]  # for the first beam, and for any that is steered anew for `prediction`
    prediction: protocols.WeightedPrediction | None
    wiener_filter: protocols.WienerFilter | None
    may_read: bool  # from the device, to skip work that cannot change the result
    kinds: Sequence[str] = Tracks._fields  # those that are wanted. One alone may stand in for the other

    def __call__(self, spectra: Spectra, levels: Levels, talkers: Proposal, references: References | None) -> Tracks:
        """The paper's system needs no `references`, unless they were asked for."""
        every_band = spectra.reverberant if spectra.every_band is None else spectra.every_band
        bands, all_bands = spectra.dry.shape[-2], every_band.shape[-2]
        whole = replace(self, sample_rate=round(self.sample_rate * (all_bands - 1) / (bands - 1)))
        masks, steering = talkers.masks, whole._steering(every_band, levels, talkers, references)
        if masks is None:
            assert self.chain is not None
            by_direction = self.chain.separate(spectra.dry, steering.narrow(-3, 0, bands))
            if not self.beamformers:  # the paper's system ends here
                return Tracks(*(x.narrow(-3, 0, talkers.outputs) for x in by_direction))
            masks = initial_masks(*by_direction)

        # One microphone is the reference. A sum of all would cancel the bands where the geometry is a little off.
        assert references is not None
        is_reference = (
            torch.arange(steering.shape[-2], device=masks.device).unsqueeze(-1) == references.own[..., None, :]
        )
        rumble = rumble_gains(levels.rumble, all_bands)[..., None, None]
        steering = steering.narrow(-1, 0, talkers.outputs) * is_reference.unsqueeze(-3) / rumble
        if spectra.isolated is None:
            return self._by_beams(spectra, talkers, masks, steering)

        heard = talkers.heard.narrow(-1, 0, talkers.outputs)
        needs_beam = heard & ~_has_channel_to_itself(spectra.isolated, references.own, heard)
        turns = talkers.activity if talkers.turns_are_given else None
        tracks = whole._from_own_channels(every_band, references.own, heard, turns)
        if not needs_beam.any():
            return tracks
        pairs = zip(self._by_beams(spectra, talkers, masks, steering), tracks, strict=True)
        return Tracks(*(torch.where(needs_beam[..., None, None], *pair) for pair in pairs))

    def _steering(self, dry: Tensor, levels: Levels, talkers: Proposal, references: References | None) -> Tensor:
        """(..., freq, channel, source). It gives each track the level and the timing of the place where it is one."""
        if self.chain is None:
            return talkers.heard[..., None, None, :] * dry.new_ones(dry.shape[-3], 1)
        gains, hz = channel_gains(levels.channels), band_frequencies(dry, self.sample_rate)
        steering = plane_waves(self.chain.positions, gains, talkers.directions, talkers.heard, hz)
        if references is None or not references.are_asked_for:
            return steering
        there = steering.take_along_dim(references.common[..., None, None], -2)
        return steering * there.conj() / nonzero(power(there))

    def _by_beams(self, spectra: Spectra, talkers: Proposal, masks: Tensor, steering: Tensor) -> Tracks:
        tracks = self._in_full(spectra, talkers, masks, steering.narrow(-3, 0, spectra.dry.shape[-2]))
        if spectra.every_band is None:
            return tracks
        masks, counted = masks.narrow(-3, 0, talkers.outputs), _counted_frames(spectra, talkers, masks)
        masks = masks if spectra.reliable is None else masks * spectra.reliable[..., None, None, :]
        top = TopBand.of(spectra.every_band, masks, steering, counted)
        wanted = [top.after(getattr(tracks, kind), kind == "linear") for kind in self.kinds]
        return Tracks(wanted[0], wanted[-1])

    def _in_full(self, spectra: Spectra, talkers: Proposal, masks: Tensor, steering: Tensor) -> Tracks:
        if self.mixture is not None and not talkers.masks_are_final:
            masks = check_returned("mixture", self.mixture(spectra.dry, masks), masks.shape)
        masks = masks.narrow(-3, 0, talkers.outputs)
        share = self._subtracted_share(spectra, talkers)
        dry = spectra.dry if share is None else blend(spectra.reverberant, spectra.dry, share)
        is_lone = masks.new_zeros(()).bool() if talkers.voices is None else talkers.voices[..., None, None, None] <= 1
        trusted = masks * torch.where(is_lone, LONE_TRUST, masks.new_ones(()))
        frames, reliable = _counted_frames(spectra, talkers, masks), spectra.reliable
        counted = {} if frames is None else {"activity": frames}

        def beam(beamformer: protocols.Beamformer, *source_power: Tensor) -> tuple[Tensor, Tensor]:
            own_masks, *powers = (
                x if reliable is None else x * reliable[..., None, None, :] for x in (trusted, *source_power)
            )
            result = beamformer(dry, own_masks, steering, *powers, **counted)
            return check_returned("beamformer", result, masks.shape, count=2)

        if talkers.masks is None:  # short windows, which go by direction, are too short to weight
            linear, noise = beam(self.beamformers[0])
        else:
            guess = (masks + MASK_DOUBT) * point_power(dry)
            linear, noise = beam(self.beamformers[0], _raised(guess, FIRST_POWER_EXPONENT))
            del guess  # memory peaks in what follows
        if self.prediction is not None:  # a beam shows each talker's power, by which to steer again and to predict
            source_power = power(self._wiener(linear, noise, masks))
            for beamformer in self.beamformers[1:]:
                linear, noise = beam(beamformer, _raised(source_power, SECOND_POWER_EXPONENT))
                source_power = power(self._wiener(linear, noise, masks))
            refined = self._predict(spectra.reverberant, linear, source_power, _turn_weights(talkers), spectra.factors)
            linear = refined if share is None else blend(linear, refined, share.clamp(min=LEAST_REFINEMENT * is_lone))
        return Tracks(linear, self._last_gains(self._wiener(linear, noise, masks), talkers, masks, dry))

    def _subtracted_share(self, spectra: Spectra, talkers: Proposal) -> Tensor | None:
        """How much of MCLP's prediction to subtract; None for all of it, as for a block of unknown size.

        In a short clip of a dry or noisy place, it takes more of a voice than of the room. Talkers who share their
        microphones need all of it nonetheless, since the beamformer cannot cancel a reverberant one.
        """
        if talkers.merit is None or talkers.voices is None or not isinstance(self.mclp, nn.MCLP):
            return None
        odds = talkers.merit.odds.amax(-1).masked_fill(~talkers.heard, torch.inf).amin(-1)
        needed = ramp(odds, 2 * SHARED_ODDS, SHARED_ODDS).masked_fill(talkers.voices > talkers.heard.sum(-1), 1)
        if self.may_read and (needed == 1).all():
            return None
        share = prediction_share(spectra.reverberant, spectra.dry, self.sample_rate, self.mclp.size)
        return torch.maximum(share, needed[..., None, None, None])

    def _last_gains(self, tracks: Tensor, talkers: Proposal, masks: Tensor, dry: Tensor) -> Tensor:
        gain = None if talkers.activity is None else turn_gain(talkers.activity)
        if self.wiener_filter is None or talkers.voices is None:
            return tracks if gain is None else tracks * gain
        gain = leak_gate(power(tracks), masks) * (1 if gain is None else gain)
        is_crowded = (talkers.voices > microphones(dry))[..., None, None, None]
        if self.may_read and not is_crowded.any():
            return tracks * gain
        return tracks * (gain * torch.where(is_crowded, mask_gain(masks), 1.0))

    def _from_own_channels(self, spectrum: Tensor, channels: Tensor, heard: Tensor, activity: Tensor | None) -> Tracks:
        """Each talker from its one of `channels` (..., source) alone, as a batch of mono recordings.

        Channels that share nothing with it have nothing to cancel in it and nothing to predict of it. A beam or a
        prediction would fit them to it by chance, which only harms the voice.
        """
        mono = (spectrum.take_along_dim(channels[..., None, None], -3) * heard[..., None, None]).unsqueeze(-3)
        sounding = sounding_frames(point_power(some_bands(spectrum))).unsqueeze(-4)  # a gate's silence is a pause too

        def denoised(track: Tensor) -> Tensor:
            if self.wiener_filter is None:
                return track
            powers = power(track)
            noise = steady_noise(powers, sounding)
            return pause_gate(powers, noise) * self._wiener(track, noise, torch.ones_like(powers))

        linear = dry = dereverberate(mono, self.mclp).dry
        if self.mclp is not None and self.prediction is not None:
            linear = self._predict(mono, dry, power(denoised(dry)), None, None)
        if isinstance(self.mclp, nn.MCLP):  # dry speech is left alone, where any prediction takes only from the voice
            fit = mono, dry, self.sample_rate, self.mclp.size
            linear = blend(mono, linear, prediction_share(*fit) * reverberance(*fit))
        filtered = denoised(linear).squeeze(-3)
        return Tracks(linear.squeeze(-3), filtered if activity is None else filtered * turn_gain(activity))

    def _wiener(self, tracks: Tensor, noise_power: Tensor, masks: Tensor) -> Tensor:
        if self.wiener_filter is None:
            return tracks
        return check_returned("wiener_filter", self.wiener_filter(tracks, noise_power, masks), tracks.shape)

    def _predict(
        self, spectrum: Tensor, tracks: Tensor, source_power: Tensor, turns: Tensor | None, factors: Factors | None
    ) -> Tensor:
        assert self.prediction is not None
        if is_stock(self.prediction, nn.WeightedPrediction):  # with MCLP's factors, a call takes a fifth less time
            return self.prediction(spectrum, tracks, source_power, turns, factors=factors)
        return check_returned("prediction", self.prediction(spectrum, tracks, source_power, turns), tracks.shape)


def _turn_weights(talkers: Proposal) -> Tensor | None:
    return None if talkers.activity is None else talkers.activity + OUT_OF_TURN


def _counted_frames(spectra: Spectra, talkers: Proposal, like: Tensor) -> Tensor | None:
    """The weight (..., output, frame) of each frame in what a beam is to cancel; None where all count alike.

    A beam need cancel only those who speak during a turn, so it copes with more speakers than microphones. Damaged
    frames are kept out of the statistics, and still pass through the beams.
    """
    turns = _turn_weights(talkers)
    if spectra.reliable is None:
        return turns
    frames = spectra.reliable.unsqueeze(-2).to(like.dtype).expand(*like.shape[:-3], talkers.outputs, -1)
    return frames if turns is None else frames * turns


def _has_channel_to_itself(isolated: Tensor, channels: Tensor, heard: Tensor) -> Tensor:
    """Whether each talker's one of `channels` (..., source) is `isolated` (..., channel), and no other talker's."""
    sharing = (channels.unsqueeze(-1) == channels.unsqueeze(-2)) & heard.unsqueeze(-2)
    return isolated.gather(-1, channels) & (sharing.sum(-1) == 1)


def _raised(powers: Tensor, exponent: float) -> Tensor:
    """`powers ** exponent`, but quicker, and with a finite gradient at zero."""
    return (exponent * nonzero(powers).log()).exp() * powers.sign()
