"""Finds an array's microphones among a device's channels.

Some drivers start each take at another channel, so that the idle ones lie elsewhere for the whole of it. The order
itself is kept.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.support.linalg import off_diagonal, products, run_sums, unit_rows
from torchsep.functional.support.precision import full_precision

POOLED = 24  # samples are summed, since microphones agree only in waves longer than the array
TOGETHER = 0.6  # the least mean correlation of a microphone with the others


@full_precision
def microphone_places(waveform: Tensor, listed: Sequence[int]) -> Tensor:
    """Which channels of (..., channel, time) are the microphones: (..., microphone).

    They are the `listed` ones, unless those some channels further on all agree, and twice as well.
    """
    channels, low = waveform.shape[-2], run_sums(pad(waveform.detach(), (0, -waveform.shape[-1] % POOLED)), POOLED)
    turns = torch.arange(channels, device=waveform.device)
    places = torch.stack([(turns + channel) % channels for channel in listed], -1)  # (turn, microphone)
    units = unit_rows(low - low.mean(-1, keepdim=True))
    is_microphone = (places.unsqueeze(-1) == turns).any(-2).to(units.dtype)  # (turn, channel)
    agreement = is_microphone @ off_diagonal(products(units, units.mT).abs()) / (len(listed) - 1)
    least = agreement.masked_fill(is_microphone == 0, 1).amin(-1)
    best, turn = least.max(-1)
    turn = turn * ((best > TOGETHER) & (best > 2 * least.select(-1, 0)))
    return (places.select(0, 0) + turn.unsqueeze(-1)) % channels
