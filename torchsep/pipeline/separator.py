"""The whole system: one dry track for each talker."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import pad

from torchsep import functional, nn
from torchsep.errors import InputError
from torchsep.functional.covariance import Carry, no_carry
from torchsep.functional.levels import band_energy, channel_gains
from torchsep.functional.linalg import power
from torchsep.functional.precision import full_precision
from torchsep.functional.spatial_mixture import initial_masks
from torchsep.geometry import MicArray
from torchsep.geometry.angles import to_angles, to_vectors
from torchsep.nn.block import check_num_sources, check_points
from torchsep.nn.stft import band_frequencies
from torchsep.pipeline.entry import as_waveform, warn_of_geometry
from torchsep.pipeline.localizer import ArrayPipeline, Talkers, check_array
from torchsep.pipeline.presets import replace_blocks, separation_blocks

OTHER_TALKERS = 3  # modelled beside given directions, so that they can be suppressed


class Separation(NamedTuple):
    """Talkers in order of rising azimuth, or in the order given. Slots past an item's count hold zeros."""

    sources: Tensor  # (..., source, time)
    linear_sources: Tensor  # the same before any mask or post-filter
    azimuth_deg: Tensor  # (..., source)
    elevation_deg: Tensor  # (..., source)
    num_sources: Tensor  # (...)


class Separator(ArrayPipeline):
    """Separates and dereverberates the talkers in an array's recording.

    Args:
        array: where the microphones are.
        sample_rate: of the waveforms, in hertz.
        num_sources: how many talkers there are; None counts them.
        preset: "quality", "fast" or "paper".
        check_input: look for NaN, faulty channels and a wrong geometry. These checks read values
            from the device, so a training loop may turn them off.
        **blocks: a module in place of one of the preset's, or None to leave it out: `stft`, `mclp`,
            `voting`, `music`, `separation`, `post_filter`, `mixture`, `beamformer`, `prediction`,
            `wiener_filter`.
    """

    separation: nn.GeometricSeparation
    post_filter: nn.PostFilter | None
    mixture: nn.SpatialMixture | None
    beamformer: nn.Beamformer | None
    prediction: nn.WeightedPrediction | None
    wiener_filter: nn.WienerFilter | None

    def __init__(
        self,
        array: MicArray,
        sample_rate: int,
        num_sources: int | None = None,
        preset: str = "quality",
        *,
        check_input: bool = True,
        **blocks: Module | None,
    ) -> None:
        own = separation_blocks(preset, sample_rate, check_array(array))
        chosen = replace_blocks(own, blocks, required=("stft", "voting", "separation"))
        super().__init__(array, sample_rate, num_sources, check_input, chosen)

    @full_precision
    def forward(
        self,
        waveform: Any,
        lengths: Any = None,
        *,
        azimuth_deg: Any = None,
        elevation_deg: Any = None,
        weights: Tensor | None = None,
        masks: Tensor | None = None,
    ) -> Separation:
        """Separate (..., channel, time).

        Args:
            lengths: (...), in samples, where the items are padded.
            azimuth_deg: (..., source). Extract the talkers at these azimuths, and suppress any others.
            elevation_deg: (..., source), with `azimuth_deg`; estimated if left out.
            weights: (..., channel or 1, freq, frame), factors on MCLP's l1 weights.
            masks: (..., source, freq, frame) in [0, 1], for the beamformer in place of the pipeline's own.
        """
        waveform = as_waveform(waveform, self.array)
        spectrum, dry, gain = self._front(waveform, lengths, weights)
        if azimuth_deg is not None:
            talkers, outputs = self._given_talkers(dry, azimuth_deg, elevation_deg)
        elif elevation_deg is not None:
            raise InputError("elevation_deg needs azimuth_deg too")
        else:
            talkers = self._find_talkers(dry, self.num_sources if masks is None else masks.shape[-3])
            outputs = talkers.heard.shape[-1]
        heard = talkers.heard if masks is None else torch.ones_like(talkers.heard)
        spectra = self._extract(spectrum, dry, talkers.directions, heard, outputs, masks)
        linear, sources = (self.stft.inverse(x, waveform.shape[-1]) * gain for x in spectra)
        return Separation(sources, linear, *to_angles(talkers.directions.narrow(-2, 0, outputs)), talkers.num_sources)

    def _given_talkers(self, dry: Tensor, azimuth_deg: Any, elevation_deg: Any) -> tuple[Talkers, int]:
        """The given directions followed by whoever else speaks, and how many were given."""
        azimuth = self._as_angles(azimuth_deg, dry, "azimuth_deg")
        given = azimuth.shape[-1]
        check_num_sources(given, len(self.array))
        slots = min(len(self.array) - 1, max(given + OTHER_TALKERS, self.num_sources or 0))
        found, evidence, geometry_fit = self.voting(dry, slots, azimuth)
        if self.check_input:
            warn_of_geometry(geometry_fit)
        elevation = to_angles(found.narrow(-2, 0, given))[1]
        if elevation_deg is not None:
            elevation = self._as_angles(elevation_deg, dry, "elevation_deg")
            if elevation.shape[-1] not in (1, given):
                raise InputError(f"{given} azimuths were given, but {elevation.shape[-1]} elevations")
        directions = torch.cat([to_vectors(azimuth, elevation), found.narrow(-2, given, slots - given)], -2)
        heard = pad(evidence.narrow(-1, given, slots - given) > 1, (given, 0), value=True)
        return Talkers(directions, heard, evidence, torch.full(dry.shape[:-3], given, device=dry.device)), given

    def _as_angles(self, values: Any, dry: Tensor, name: str) -> Tensor:
        angles = torch.atleast_1d(torch.as_tensor(values, dtype=dry.dtype.to_real(), device=dry.device))
        if angles.shape[:-1] not in ((), dry.shape[:-3]):
            raise InputError(f"{name} must be (source,) or {(*dry.shape[:-3], 'source')}, not {tuple(angles.shape)}")
        if self.check_input and not angles.isfinite().all():
            raise InputError(f"{name} must be finite, not {angles.tolist()}")
        return angles.expand(*dry.shape[:-3], -1)

    def _extract(
        self,
        spectrum: Tensor,
        dry: Tensor,
        directions: Tensor,
        heard: Tensor,
        outputs: int,
        masks: Tensor | None = None,
        carry: Carry = no_carry,
    ) -> tuple[Tensor, Tensor]:
        """The first `outputs` talkers' spectra, linear and post-filtered. The block-wise engine calls this too."""
        frequencies_hz = band_frequencies(dry, self.sample_rate)
        steering = functional.steering_vectors(self.voting.positions.to(frequencies_hz), directions, frequencies_hz)
        gains = channel_gains(carry("energy", band_energy(spectrum)))
        steering = steering * (gains.unsqueeze(-1) * heard.unsqueeze(-2)).unsqueeze(-3)

        if masks is None:
            linear, variance = self.separation(dry, steering, carry=carry)
            filtered = linear if self.post_filter is None else self.post_filter(linear, variance)
            if self.beamformer is None:
                return linear.narrow(-3, 0, outputs), filtered.narrow(-3, 0, outputs)
            masks = initial_masks(linear, filtered)
            if self.mixture is not None:
                masks = self.mixture(dry, masks)
        elif self.beamformer is None:
            raise InputError('masks drive the beamformer, which this pipeline lacks: use "fast" or "quality"')
        elif check_points("masks", masks, dry).shape[-3] != outputs:
            raise InputError(f"{outputs} directions were given, but {masks.shape[-3]} masks")

        masks, steering = masks.narrow(-3, 0, outputs), steering.narrow(-1, 0, outputs)
        linear, noise_power = self.beamformer(dry, masks, steering, carry=carry)
        if self.prediction is not None:
            source_power = power(self._wiener(linear, noise_power, masks))
            each = self.prediction(spectrum, source_power)
            linear, noise_power = self.beamformer(
                each, masks, steering, source_power, carry=lambda name, sums: carry(f"own {name}", sums)
            )
        return linear, self._wiener(linear, noise_power, masks)

    def _wiener(self, linear: Tensor, noise_power: Tensor, masks: Tensor) -> Tensor:
        return linear if self.wiener_filter is None else self.wiener_filter(linear, noise_power, masks)
