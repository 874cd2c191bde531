"""The simulated rooms, against physical truth."""

import numpy as np
import pytest

from tests.helpers import RATE
from torchsep import MicArray
from torchsep.evaluation.rooms import crossfades, impulse_trains, room_response


def test_impulses_keep_their_gain_and_their_time_between_samples():
    trains = impulse_trains(np.array([[2.25], [5.0]]), np.array([0.5]), 8)
    assert trains.sum(1) == pytest.approx([0.5, 0.5])
    assert trains @ np.arange(8) / 0.5 == pytest.approx([2.25, 5.0])


def test_a_moving_source_keeps_its_level_and_its_place():
    place = np.linspace(0, 3, 50)
    weights = np.stack(list(crossfades(place, 4)))
    assert weights.sum(0) == pytest.approx(np.ones(50))
    assert np.arange(4) @ weights == pytest.approx(place)


def test_a_statistical_room_has_its_direct_sound_and_its_reverberation_time():
    response = room_response(MicArray.linear(2, 0.343), 0, 0, RATE, 0.5, np.random.default_rng(0))
    assert np.subtract(*np.abs(response).argmax(1)) == RATE // 1000
    early, late = (np.square(response[:, start : start + 1600]).sum() for start in (1600, 3200))
    assert 10 * np.log10(early / late) == pytest.approx(12, abs=1.5)
