"""The meetings' rooms, against physical truth."""

from dataclasses import replace

import numpy as np
import pytest

from torchsep.evaluation.image_room import BEHIND, EARLY_S, LEAD, ImageRoom
from torchsep.functional.localization.steering import SPEED_OF_SOUND

RATE = 16000
PAIR, PLACE = np.array([[-0.04, 0, 0], [0.04, 0, 0]]), np.array([0.9, 0.7, 0.4])
SEEDS = range(6)


def room(seed, t60_s=0.5):
    return ImageRoom.draw(PAIR, t60_s, RATE, np.random.default_rng(seed))


def spectrum(response):
    """With the frequencies, and without the lead."""
    hz = np.fft.rfftfreq(response.shape[-1], 1 / RATE)
    return hz, np.fft.rfft(response) * np.exp(2j * np.pi * hz * LEAD / RATE)


def coherence(pairs, centre_hz):
    """Of pairs of tails, in a band."""
    hz, tails = spectrum(np.array(pairs)[..., LEAD + round((EARLY_S + 0.01) * RATE) :])
    first, second = tails[..., np.abs(hz - centre_hz) < 150].transpose(1, 0, 2)
    return np.vdot(first, second).real / np.linalg.norm(first) / np.linalg.norm(second)


def test_the_direct_sound_is_delayed_and_weakened_by_its_distance():
    whole = room(0)
    free = replace(whole, offsets=whole.offsets[:1], mirrors=whole.mirrors[:1], gains=whole.gains[:1])
    hz, heard = spectrum(free.response(PAIR, PLACE))
    distances = np.linalg.norm(PLACE - np.vstack([PAIR, np.zeros(3)]), axis=1)[:, None]
    ideal = np.exp(-2j * np.pi * hz * distances / SPEED_OF_SOUND) / distances
    assert np.abs(heard / ideal - 1)[:, hz < 7000].max() < 0.06
    np.testing.assert_allclose(whole.response(PAIR, PLACE)[-1], free.response(PAIR, PLACE)[-1], atol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_first_echoes_are_mirror_images_in_the_walls(seed):
    drawn = room(seed)
    images = drawn.offsets + drawn.mirrors * PLACE
    for corner in drawn.walls:
        for axis in np.eye(3):
            assert np.linalg.norm(images - (PLACE + 2 * axis * (corner - PLACE)), axis=1).min() < 1e-9


@pytest.mark.parametrize("t60_s", [0.25, 0.7])
@pytest.mark.parametrize("seed", SEEDS)
def test_reverberation_decays_in_its_time_and_is_as_strong_as_in_a_diffuse_field(seed, t60_s):
    drawn = room(seed, t60_s)
    power = (drawn.response(PAIR, PLACE)[:2, LEAD:] ** 2).mean(0)
    left_db = 10 * np.log10(power[::-1].cumsum()[::-1] / power.sum() + 1e-12)
    assert 3 * (np.argmax(left_db < -30) - np.argmax(left_db < -10)) / RATE == pytest.approx(t60_s, rel=0.15)
    # After a time t, the energy still to come is 4 pi c / V times the integral of the decay.
    start_s, decay = 0.02, 6 * np.log(10) / t60_s
    expected = 4 * np.pi * SPEED_OF_SOUND / np.ptp(drawn.walls, axis=0).prod() * np.exp(-decay * start_s) / decay
    assert abs(10 * np.log10(power[round(start_s * RATE) :].sum() / expected)) < 2


@pytest.mark.parametrize("hz", [500, 1500, 3000])
def test_the_tail_is_a_diffuse_field_for_microphones_and_for_a_head_that_moves(hz):
    step = np.array([0.036, 0.048, 0])
    here, there = ([room(seed).response(PAIR, place) for seed in range(12)] for place in (PLACE, PLACE + step))
    assert coherence([own[:2] for own in here], hz) == pytest.approx(np.sinc(2 * hz * 0.08 / SPEED_OF_SOUND), abs=0.1)
    moved = [[first[0], second[0]] for first, second in zip(here, there, strict=True)]
    assert coherence(moved, hz) == pytest.approx(np.sinc(2 * hz * 0.06 / SPEED_OF_SOUND), abs=0.1)


def test_a_head_that_turns_away_loses_its_treble_and_changes_the_tail():
    ahead = -PLACE / np.linalg.norm(PLACE)
    pairs = np.array([[room(seed).response(PAIR, PLACE, way) for way in (ahead, -ahead)] for seed in SEEDS])
    hz, (front, back) = spectrum(pairs[0, :, -1])
    assert np.abs(back / front)[hz < 150].min() > 0.95
    assert np.abs(back / front)[(hz > 5000) & (hz < 7000)] == pytest.approx(BEHIND, abs=0.04)
    assert coherence(pairs[:, :, 0], 200) > 0.98 and 0.6 < coherence(pairs[:, :, 0], 5000) < 0.9
