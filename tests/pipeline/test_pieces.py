"""How a window's speech is cut into pieces, and how groups of them are compared."""

import numpy as np
import pytest
import torch

from torchsep.networks.linking import USUAL_STRANGER, Ties, _strangers_likeness
from torchsep.pipeline.listening import _cut


def test_a_piece_goes_on_while_speech_is_possible_but_needs_a_sure_moment():
    remark, leak, pause = [0.2] * 10 + [0.6] + [0.2] * 10, [0.4] * 20, [0.0] * 20
    chances = np.array([[*remark, *pause, *leak], [0.0] * 61])
    assert _cut(chances, np.ones_like(chances), 0.032) == [(0, 0, len(remark))]


def strangers(voices, places, length_s=1000.0):
    lengths_s = torch.full((len(voices),), length_s)
    voice, place = (torch.tensor(x) * length_s**2 for x in (voices, places))
    ties = Ties(voice, place, place, place, *[None] * (len(Ties._fields) - 4))
    return _strangers_likeness(ties, lengths_s, torch.outer(lengths_s, lengths_s)).tolist()


def test_a_voice_is_compared_with_those_at_other_places_alone():
    voices = [[1, 0.9, 0.4], [0.9, 1, 0.5], [0.4, 0.5, 1]]
    assert strangers(voices, [[1.0, 1, 0], [1, 1, 0], [0, 0, 1]]) == pytest.approx([0.4, 0.5, 0.45], abs=0.01)
    assert strangers(voices, [[1.0] * 3] * 3) == pytest.approx([USUAL_STRANGER] * 3)
