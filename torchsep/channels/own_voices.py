"""Which channels hold a voice of their own: a party of a call, a talker's own microphone, a film's dialogue.

The microphones of an array rise and fall together, and a faulty one is silent or steady. A channel that rises while
the others do not is neither, so what is right for an array would only spoil it.
"""

from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.linalg import nonzero, power, run_sums

BAND_HZ = (150, 1500)
CELL_BANDS, CELL_FRAMES = 8, 4  # powers are summed over so many, which evens out the chance peaks of noise and echoes
SILENT = 1e-6  # of the loudest cell: all that rounding, or the removal of an offset, leaves in a silent channel
RISE = 2.5  # in power
FAR_LOUDER = 6.0  # than an array's microphones differ in power
OWN_SHARE = 0.35  # the `own_share` of such a channel; microphones spread over a room stay under about 0.25


def voice_bands(spectrum: Tensor, sample_rate: int) -> slice:
    """The bands of (..., freq, frame) that hold most of any voice."""
    first, last = (round(2 * hz / sample_rate * (spectrum.shape[-2] - 1)) for hz in BAND_HZ)
    return slice(first, last + 1)


def own_share(spectrum: Tensor, sample_rate: int) -> Tensor:
    """How much of each channel's energy lies where it rises, and the others do not: (..., channel), from 0 to 1."""
    powers = power(spectrum.detach()[..., voice_bands(spectrum, sample_rate), :])
    powers = pad(powers, (0, -powers.shape[-1] % CELL_FRAMES, 0, -powers.shape[-2] % CELL_BANDS))
    cells = run_sums(run_sums(powers, CELL_FRAMES).mT, CELL_BANDS).mT
    cells = cells * (cells > SILENT * cells.amax((-3, -1), keepdim=True))
    shares = cells / nonzero(cells.sum(-1, keepdim=True))
    rises = shares * cells.count_nonzero(-1).unsqueeze(-1) > RISE
    is_alone = (shares > RISE * _median_channel(shares)) | (cells > FAR_LOUDER * _median_channel(cells))
    return (shares * (rises & is_alone)).sum(-1).mean(-1)


def _median_channel(cells: Tensor) -> Tensor:
    """The lower median, so that the louder of two channels is not its own measure."""
    return cells.sort(-3)[0].narrow(-3, (cells.shape[-3] - 1) // 2, 1)
