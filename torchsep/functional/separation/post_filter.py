"""The paper's post-filter: a soft threshold at the deviation of what separation left behind."""

from torch import Tensor

from torchsep.functional.support.band_blocks import map_bands, swap_bands
from torchsep.functional.support.linalg import nonzero, power
from torchsep.functional.support.precision import full_precision


@full_precision
def residual_variance(spectrum: Tensor, demixing: Tensor, steering: Tensor) -> Tensor:
    """The paper's estimate of each output's error variance: (..., source, freq, frame).

    It is the sum over microphones n of |W_n| |Y_n - a_n S|^2 / (N - 1), here multiplied out into
    matrix products. Shapes are those of `geometric_separation`.
    """

    def estimate(bands: Tensor, demixing: Tensor, steering: Tensor) -> list[Tensor]:
        gains, sources = demixing.abs(), demixing @ bands
        heard = gains @ power(bands)
        shared = (sources.conj() * ((gains * steering.mH) @ bands)).real
        explained = (gains * power(steering.mT)).sum(-1, keepdim=True) * power(sources)
        microphones = steering.count_nonzero(1).unsqueeze(-1)
        return [(heard - 2 * shared + explained).clamp(min=0) / (microphones - 1).clamp(min=1)]

    size = (2 * spectrum.shape[-3] + 4 * demixing.shape[-2]) * spectrum.shape[-1]
    return swap_bands(map_bands(estimate, [swap_bands(spectrum), demixing, steering], values_per_band=size)[0])


def post_filter(sources: Tensor, variance: Tensor, *, threshold: float = 1.0) -> Tensor:
    """Shrink each point of `sources` toward zero by `threshold` standard deviations.

    >>> import torch
    >>> post_filter(torch.tensor([3j, 0.5]), torch.tensor([1.0, 1.0])).abs().round()
    tensor([2., 0.])
    """
    # The two small terms keep the gradient finite where the sources or the variance are zero.
    relative_deviation = (variance / nonzero(power(sources) + 1e-6 * variance) + 1e-12).sqrt()
    return sources * (1 - threshold * relative_deviation).relu()
