"""The blocks that remove reverberation."""

from typing import Any

from torch import Tensor

from torchsep import functional
from torchsep.errors import InputError
from torchsep.functional.dereverberation.mclp import Prediction, Settings, fit_mclp
from torchsep.functional.dereverberation.prediction import Factors
from torchsep.functional.dereverberation.prediction_gain import FilterSize, reverberance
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
        _check_bands(**halvings)
        super().__init__(**positive, grouped=grouped, tolerance=tolerance, **halvings)

    def forward(self, spectrum: Tensor, weights: Tensor | None = None) -> Tensor:
        """(..., channel, freq, frame), dereverberated."""
        return self.fit(spectrum, weights).dry

    def fit(self, spectrum: Tensor, weights: Tensor | None = None, *, keep_factors: bool = False) -> Prediction:
        """The dereverberated spectrum, its filters and, on request, the factors that `WeightedPrediction` can use."""
        check_spectrum(spectrum)
        if weights is not None:
            weights = check_points("weights", weights, spectrum)
            if weights.shape[-3] not in (1, spectrum.shape[-3]):
                raise InputError(f"weights must have 1 or {spectrum.shape[-3]} channels, not {weights.shape[-3]}")
        return fit_mclp(spectrum, Settings(**self._settings()), weights, keep_factors)

    @property
    def size(self) -> FilterSize:
        return FilterSize(self.taps, self.coefficients, self.frames_per_coefficient)


class SparingMCLP(MCLP):
    """Leaves dry speech alone, where any prediction takes only from the voice."""

    def __init__(self, sample_rate: int, **settings: Any) -> None:
        super().__init__(**settings)
        self._sample_rate = sample_rate

    def fit(self, spectrum: Tensor, weights: Tensor | None = None, *, keep_factors: bool = False) -> Prediction:
        prediction = super().fit(spectrum, weights, keep_factors=keep_factors)
        share = reverberance(spectrum, prediction.dry, self._sample_rate, self.size)
        return prediction._replace(dry=blend(spectrum, prediction.dry, share, reuse=True))


class WeightedPrediction(Block):
    """Dereverberation fitted to each talker's track; see `torchsep.functional.weighted_prediction`."""

    def __init__(
        self,
        *,
        taps: int = 10,
        coefficients: int | None = None,
        delay: int = 2,
        frames_per_coefficient: float = 5.0,
        halve_taps_from: int | None = None,
    ) -> None:
        positive = {
            "taps": taps,
            "coefficients": coefficients,
            "delay": delay,
            "frames_per_coefficient": frames_per_coefficient,
        }
        check_positive(**positive)
        _check_bands(halve_taps_from=halve_taps_from)
        super().__init__(**positive, halve_taps_from=halve_taps_from)

    def forward(
        self,
        spectrum: Tensor,
        tracks: Tensor,
        source_power: Tensor,
        activity: Tensor | None = None,
        *,
        factors: Factors | None = None,
    ) -> Tensor:
        """`tracks` and `source_power` are (..., source, freq, frame), and so is the result."""
        check_spectrum(spectrum)
        check_spectrum(tracks)
        source_power = check_points("source_power", source_power, spectrum)
        return functional.weighted_prediction(
            spectrum, tracks, source_power, activity, factors=factors, **self._settings()
        )


def _check_bands(**bands: int | None) -> None:
    for name, band in bands.items():
        if band is not None and band < 0:
            raise InputError(f"{name} is the index of a band, so it must be 0 or more, not {band}")
