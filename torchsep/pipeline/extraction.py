"""The stage that turns proposed talkers into their spectra."""

from typing import NamedTuple

from torch import Tensor

from torchsep import functional
from torchsep.errors import InputError
from torchsep.functional.beamformer import BeamformerSums
from torchsep.functional.covariance import Carry, no_carry
from torchsep.functional.levels import band_energy, channel_gains
from torchsep.functional.linalg import power
from torchsep.functional.spatial_mixture import initial_masks
from torchsep.nn.block import check_points
from torchsep.nn.stft import band_frequencies
from torchsep.pipeline.base import TalkerPipeline
from torchsep.pipeline.front import Spectra
from torchsep.pipeline.proposal import Proposal


class Carries(NamedTuple):
    """How each statistic is joined with that of a stream's earlier blocks."""

    energy: Carry[Tensor] = no_carry
    dry: Carry[Tensor] = no_carry  # the spatial covariance after MCLP
    beamformer: Carry[BeamformerSums] = no_carry
    own_beamformer: Carry[BeamformerSums] = no_carry  # the one after each talker's own prediction


NO_CARRIES = Carries()


def extract(
    pipeline: TalkerPipeline, spectra: Spectra, proposal: Proposal, carries: Carries = NO_CARRIES
) -> tuple[Tensor, Tensor]:
    """The talkers' spectra, linear and post-filtered."""
    spectrum, dry = spectra
    directions, heard, _, _, outputs, masks = proposal
    frequencies_hz = band_frequencies(dry, pipeline.sample_rate)
    steering = functional.steering_vectors(pipeline.voting.positions.to(frequencies_hz), directions, frequencies_hz)
    gains = channel_gains(carries.energy(band_energy(spectrum)))
    steering = steering * (gains.unsqueeze(-1) * heard.unsqueeze(-2)).unsqueeze(-3)

    if masks is None:
        linear, variance = pipeline.separation(dry, steering, carry=carries.dry)
        filtered = linear if pipeline.post_filter is None else pipeline.post_filter(linear, variance)
        if pipeline.beamformer is None:
            return linear.narrow(-3, 0, outputs), filtered.narrow(-3, 0, outputs)
        masks = initial_masks(linear, filtered)
        if pipeline.mixture is not None:
            masks = pipeline.mixture(dry, masks)
    elif pipeline.beamformer is None:
        raise InputError('masks drive the beamformer, which this pipeline lacks: use "fast" or "quality"')
    elif check_points("masks", masks, dry).shape[-3] != outputs:
        raise InputError(f"{outputs} directions were given, but {masks.shape[-3]} masks")

    masks, steering = masks.narrow(-3, 0, outputs), steering.narrow(-1, 0, outputs)
    linear, noise_power = pipeline.beamformer(dry, masks, steering, carry=carries.beamformer)
    if pipeline.prediction is not None:
        source_power = power(_wiener(pipeline, linear, noise_power, masks))
        each = pipeline.prediction(spectrum, source_power)
        linear, noise_power = pipeline.beamformer(each, masks, steering, source_power, carry=carries.own_beamformer)
    return linear, _wiener(pipeline, linear, noise_power, masks)


def _wiener(pipeline: TalkerPipeline, linear: Tensor, noise_power: Tensor, masks: Tensor) -> Tensor:
    return linear if pipeline.wiener_filter is None else pipeline.wiener_filter(linear, noise_power, masks)
