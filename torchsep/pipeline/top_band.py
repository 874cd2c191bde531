"""The tracks above 8 kHz, from one beam and no prediction.

That beam also covers the kilohertz below, where the finished track is known. The ratio of the two there says,
frame by frame, what the full treatment would have left of it.
"""

import torch
from torch import Tensor

from torchsep.functional.separation.beamformer import noise_shares, spatial_sums, steer
from torchsep.functional.support.linalg import nonzero, power
from torchsep.functional.support.smoothing import moving_sum
from torchsep.pipeline.bands import with_top

SHARED = 1 / 8  # of the finished bands
FRAME_STEP = 2  # between the frames that steer the beam
FRAMES = 3  # over which the ratio is taken
MOST_GAIN = 2.0  # over the mean


def with_top_band(
    linear: Tensor, filtered: Tensor, spectrum: Tensor, masks: Tensor, steering: Tensor, activity: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The finished tracks (..., source, band, frame), continued to all bands of the reverberant `spectrum`.

    The other arguments are those of `beamform`.
    """
    shared = round(SHARED * linear.shape[-2])
    first = linear.shape[-2] - shared
    spectrum, masks = _from(first, spectrum), _from(first, masks)
    steering = steering.narrow(-3, first, spectrum.shape[-2])

    some, their_masks = (x[..., ::FRAME_STEP] for x in (spectrum, masks))
    others = noise_shares(some, their_masks, None if activity is None else activity[..., ::FRAME_STEP])
    beams = steer(spectrum, spatial_sums(some, their_masks, others, None), steering, None)[0]
    beams, top = beams.split([shared, beams.shape[-2] - shared], -2)

    own, of_linear, of_filtered = (
        power(x).sum(-2, True) for x in (beams, _from(first, linear), _from(first, filtered))
    )
    mean = of_linear.sum(-1, True) / nonzero(own.sum(-1, True))
    ratios = torch.minimum(
        moving_sum(of_filtered, FRAMES, -1) / nonzero(moving_sum(own, FRAMES, -1)), MOST_GAIN**2 * mean
    )
    return with_top(linear, top * _root(mean)), with_top(filtered, top * _root(ratios))


def _from(first: int, values: Tensor) -> Tensor:
    return values.narrow(-2, first, values.shape[-2] - first)


def _root(values: Tensor) -> Tensor:
    """With a finite gradient at zero."""
    return values * nonzero(values).rsqrt()
