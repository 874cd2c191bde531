"""The blocks that remove reverberation."""

from typing import Any

from torch import Tensor
from torch.nn import Module

from torchsep import functional
from torchsep.errors import InputError
from torchsep.functional.dereverberation.prediction import Factors, affordable_taps
from torchsep.functional.dereverberation.prediction_gain import reverberance
from torchsep.functional.dereverberation.track_prediction import track_prediction
from torchsep.functional.support.linalg import blend
from torchsep.nn.block import Block, check_points, check_positive, check_spectrum


class MCLP(Block):
    """Multichannel linear prediction for every reference microphone; see `torchsep.functional.mclp`."""

    taps: int
    coefficients: int | None
    delay: int
    frames_per_coefficient: float
    halve_taps_from: int | None

    def __init__(
        self,
        *,
        taps: int = 10,
        coefficients: int | None = None,
        delay: int = 2,
        iterations: int = 4,
        threshold: float = 0.5,
        reweight_every: int = 1,
        epsilon: float = 1.0,
        grouped: bool = True,
        tolerance: float = 0.0,
        frames_per_coefficient: float = 5.0,
        halve_taps_from: int | None = None,
        power_floor: float | None = None,
        halve_frames_from: int | None = None,
    ) -> None:
        positive = {
            "taps": taps,
            "coefficients": coefficients,
            "delay": delay,
            "iterations": iterations,
            "threshold": threshold,
            "reweight_every": reweight_every,
            "epsilon": epsilon,
            "frames_per_coefficient": frames_per_coefficient,
            "power_floor": power_floor,
        }
        check_positive(**positive)
        halvings = {"halve_taps_from": halve_taps_from, "halve_frames_from": halve_frames_from}
        for name, band in halvings.items():
            if band is not None and band < 0:
                raise InputError(f"{name} is the index of a band, so it must be 0 or more, not {band}")
        super().__init__(**positive, grouped=grouped, tolerance=tolerance, **halvings)

    def forward(self, spectrum: Tensor, weights: Tensor | None = None, filters: Tensor | None = None) -> Tensor:
        """(..., channel, freq, frame), dereverberated."""
        return self.fit(spectrum, weights, filters)[0]

    def fit(
        self, spectrum: Tensor, weights: Tensor | None = None, filters: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The dereverberated spectrum, and the filters from which a later call can start."""
        return self._fit(spectrum, weights, filters, None)

    def _fit(
        self, spectrum: Tensor, weights: Tensor | None, filters: Tensor | None, factors: Factors | None
    ) -> tuple[Tensor, Tensor]:
        check_spectrum(spectrum)
        channels, bands = spectrum.shape[-3:-1]
        if weights is not None:
            weights = check_points("weights", weights, spectrum)
            if weights.shape[-3] not in (1, channels):
                raise InputError(f"weights must have 1 or {channels} channels, not {weights.shape[-3]}")
        if filters is not None and (filters.shape[-4:-2], filters.shape[-1]) != ((bands, channels), channels):
            raise InputError(f"filters must be (..., {bands}, {channels}, tap, {channels}), not {tuple(filters.shape)}")
        return functional.mclp(spectrum, weights=weights, filters=filters, _factors=factors, **self._settings())


class SharingMCLP(MCLP):
    """Leaves its factorisations in `factors`, for a `TrackPrediction` of the same size."""

    def forward(self, *given: Any, **named: Any) -> Tensor:
        return self.fit(*given, **named)[0]

    def fit(
        self,
        spectrum: Tensor,
        weights: Tensor | None = None,
        filters: Tensor | None = None,
        factors: Factors | None = None,
    ) -> tuple[Tensor, Tensor]:
        return self._fit(spectrum, weights, filters, factors)


def sharing(mclp: Module, factors: Factors) -> dict[str, Any]:
    """The arguments with which `mclp` fills `factors`, if it is the kind that does."""
    return {"factors": factors} if isinstance(mclp, SharingMCLP) else {}


class SparingMCLP(MCLP):
    """Leaves dry speech alone, where any prediction takes only from the voice."""

    def __init__(self, sample_rate: int, **settings: Any) -> None:
        super().__init__(**settings)
        self._sample_rate = sample_rate

    def fit(
        self, spectrum: Tensor, weights: Tensor | None = None, filters: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        dry, filters = super().fit(spectrum, weights, filters)
        taps = affordable_taps(self.taps, self.coefficients, spectrum.shape[-3])
        share = reverberance(spectrum, dry, self._sample_rate, taps, self.frames_per_coefficient)
        return blend(spectrum, dry, share, reuse=True), filters


class WeightedPrediction(Block):
    """Dereverberation fitted to each talker; see `torchsep.functional.weighted_prediction`."""

    def __init__(
        self, *, taps: int = 10, coefficients: int | None = None, delay: int = 2, frames_per_coefficient: float = 5.0
    ) -> None:
        super().__init__(
            taps=taps, coefficients=coefficients, delay=delay, frames_per_coefficient=frames_per_coefficient
        )
        check_positive(**self._settings())

    def forward(self, spectrum: Tensor, source_power: Tensor) -> Tensor:
        """(..., channel, freq, frame) and (..., source, freq, frame) to (..., source, channel, freq, frame)."""
        check_spectrum(spectrum)
        source_power = check_points("source_power", source_power, spectrum)
        return functional.weighted_prediction(spectrum, source_power, **self._settings())


class TrackPrediction(WeightedPrediction):
    """The same prediction for the beamformer's outputs alone, which is quicker and can renew its weights."""

    def __init__(self, *, taps: int, coefficients: int, halve_taps_from: int) -> None:
        super().__init__(taps=taps, coefficients=coefficients)
        self.halve_taps_from = halve_taps_from

    def refine(
        self, spectrum: Tensor, tracks: Tensor, source_power: Tensor, activity: Tensor | None, factors: Factors | None
    ) -> Tensor:
        """`tracks` and `source_power` are (..., source, freq, frame), and so is the result."""
        return track_prediction(
            spectrum, tracks, source_power, activity, factors, halve_taps_from=self.halve_taps_from, **self._settings()
        )
