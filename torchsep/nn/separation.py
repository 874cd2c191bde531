"""The blocks that turn dereverberated channels into talkers."""

from torch import Tensor

from torchsep import functional
from torchsep.errors import InputError
from torchsep.functional.separation.geometric_separation import null_steering
from torchsep.functional.support.covariance import covariance
from torchsep.functional.support.precision import full_precision
from torchsep.nn.block import Block, check_points, check_positive, check_spectrum


class GeometricSeparation(Block):
    """The paper's separation; see `torchsep.functional.geometric_separation`."""

    def __init__(self, *, iterations: int = 50, momentum: float = 0.0) -> None:
        if not 0 <= momentum < 1:
            raise InputError(f"momentum must be at least 0 and below 1, not {momentum}")
        super().__init__(iterations=iterations, momentum=momentum)

    @full_precision
    def forward(self, spectrum: Tensor, steering: Tensor) -> tuple[Tensor, Tensor]:
        """The sources (..., source, freq, frame), and the variance of their errors for `PostFilter`.

        `steering` is (..., freq, channel, source).
        """
        check_spectrum(spectrum, steering.shape[-2])
        return self.with_covariance(spectrum, steering, covariance(spectrum))

    def with_covariance(self, spectrum: Tensor, steering: Tensor, spatial_covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The same for a given covariance (..., freq, channel, channel), such as that of a longer stretch."""
        demixing = functional.geometric_separation(spatial_covariance, steering, **self._settings())
        return functional.demix(spectrum, demixing), functional.residual_variance(spectrum, demixing, steering)


class NullSteering(Block):
    """Plain beams in place of `GeometricSeparation`. In a search, the mixture model makes up for what they lack."""

    def forward(self, spectrum: Tensor, steering: Tensor) -> tuple[Tensor, Tensor]:
        return null_steering(spectrum, steering)


class PostFilter(Block):
    """The paper's soft threshold; see `torchsep.functional.post_filter`."""

    def __init__(self, *, threshold: float = 1.0) -> None:
        check_positive(threshold=threshold)
        super().__init__(threshold=threshold)

    def forward(self, sources: Tensor, variance: Tensor) -> Tensor:
        check_spectrum(sources)
        return functional.post_filter(sources, check_points("variance", variance, sources), **self._settings())


class SpatialMixture(Block):
    """Sharpens masks; see `torchsep.functional.spatial_mixture`."""

    def __init__(self, *, rounds: int = 3, iterations: int = 3) -> None:
        super().__init__(rounds=rounds, iterations=iterations)
        check_positive(**self._settings())

    def forward(self, spectrum: Tensor, masks: Tensor) -> Tensor:
        check_spectrum(spectrum)
        return functional.spatial_mixture(spectrum, check_points("masks", masks, spectrum), **self._settings())


class Beamformer(Block):
    """MVDR from masks; see `torchsep.functional.beamform`."""

    def forward(
        self,
        spectrum: Tensor,
        masks: Tensor,
        steering: Tensor,
        source_power: Tensor | None = None,
        *,
        activity: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        check_spectrum(spectrum, steering.shape[-2])
        return functional.beamform(
            spectrum, check_points("masks", masks, spectrum), steering, source_power, activity=activity
        )


class WienerFilter(Block):
    """The post-filter after `Beamformer`; see `torchsep.functional.wiener_filter`."""

    def __init__(self, *, floor: float = 0.2) -> None:
        super().__init__(floor=floor)

    def forward(self, sources: Tensor, noise_power: Tensor, masks: Tensor) -> Tensor:
        check_spectrum(sources)
        return functional.wiener_filter(sources, noise_power, check_points("masks", masks, sources), **self._settings())
