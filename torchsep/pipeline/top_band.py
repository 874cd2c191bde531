"""The tracks above 8 kHz, from one beam and no prediction.

That beam also covers the kilohertz below, where the finished track is known. The ratio of the two there says,
frame by frame, what the full treatment would have left of it.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsep.functional.separation.beamformer import noise_shares, spatial_sums, steer
from torchsep.functional.support.band_blocks import join_bands, swap_bands
from torchsep.functional.support.linalg import nonzero, power
from torchsep.functional.support.smoothing import moving_sum

SHARED = 1 / 8  # of the finished bands
FRAME_STEP = 2  # between the frames that steer the beam
FRAMES = 3  # over which the ratio is taken
MOST_GAIN = 3.0  # over the mean


class TopBand(NamedTuple):
    beams: Tensor  # (..., source, band, frame), above the finished bands
    shared_power: Tensor  # (..., source, 1, frame): what they hold in the `shared` bands below
    shared: int

    @classmethod
    def of(cls, spectrum: Tensor, masks: Tensor, steering: Tensor, activity: Tensor | None) -> Self:
        """As for `beamform`, but the `masks` end with the finished bands, and their highest stands for the rest."""
        finished = masks.shape[-2]
        first = finished - (shared := round(SHARED * finished))
        spectrum, steering = _from(first, spectrum), steering.narrow(-3, first, spectrum.shape[-2] - first)
        some, masks = spectrum[..., ::FRAME_STEP], _from(finished - 1, masks)[..., ::FRAME_STEP]
        others = noise_shares(some, masks, None if activity is None else activity[..., ::FRAME_STEP])
        beams = steer(spectrum, spatial_sums(some, masks, others, None), steering, None)[0]
        return cls(_from(shared, beams), power(beams.narrow(-2, 0, shared)).sum(-2, True), shared)

    def after(self, tracks: Tensor, is_linear: bool) -> Tensor:
        """The finished `tracks` with all bands. A linear one keeps one gain throughout."""
        finished = tracks.shape[-2]
        wanted = power(_from(finished - self.shared, tracks)).sum(-2, True)
        ratio = wanted.sum(-1, True) / nonzero(self.shared_power.sum(-1, True))
        if not is_linear:
            each = moving_sum(wanted, FRAMES, -1) / nonzero(moving_sum(self.shared_power, FRAMES, -1))
            ratio = torch.minimum(each, MOST_GAIN**2 * ratio)
        joined = swap_bands(join_bands([swap_bands(tracks), swap_bands(self.beams)]))
        _from(finished, joined).mul_(_root(ratio))  # in place, since fresh memory of this size is slow
        return joined


def _from(first: int, values: Tensor) -> Tensor:
    return values.narrow(-2, first, values.shape[-2] - first)


def _root(values: Tensor) -> Tensor:
    """With a finite gradient at zero."""
    return values * nonzero(values).rsqrt()
