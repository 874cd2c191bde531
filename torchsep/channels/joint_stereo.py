"""Where a lossy codec has made two channels one.

Short of bits, joint stereo keeps only the sum of a pair's channels in the weaker bands. All voices then seem to come
from the middle there, and would add up to a talker who does not exist.
"""

from torch import Tensor

from torchsep.functional.support.linalg import power
from torchsep.functional.support.smoothing import local_mean, moving_sum

SAME = 1e-3  # the power of the channels' difference over that of their sum
CODED_BANDS, LEAST_SAME_BANDS = 33, 8  # a codec decides for runs of bands, whose edges the window blurs


def collapsed_points(pair: Tensor) -> Tensor:
    """(..., 1, freq, frame) of (..., 2, freq, frame). A frame that is all in the middle holds a true talker there."""
    left, right = pair.detach().chunk(2, -3)
    side, middle = local_mean(power(left - right)), local_mean(power(left + right))
    is_same = (side < SAME * middle) & (side.sum(-2, keepdim=True) > SAME * middle.sum(-2, keepdim=True))
    return is_same | (moving_sum(is_same.to(side.dtype), CODED_BANDS, -2) > LEAST_SAME_BANDS)
