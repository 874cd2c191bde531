"""What a drawn meeting says of itself is true of its sound."""

from functools import cache
from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy.signal import lfilter, welch

from torchsep import MicArray
from torchsep.errors import InputError
from torchsep.evaluation.meetings import EVENTS, draw_meeting
from torchsep.evaluation.rooms import toward
from torchsep.evaluation.turn_taking import draw_turns
from torchsep.functional.localization.steering import SPEED_OF_SOUND

RATE = 8000
RING = MicArray.circular(4, 0.1).positions.numpy()
WORD_S, PAUSE_S = 0.4, 0.1
SEEDS = range(3)


@cache
def voices(people=3, seconds=12, rate=RATE):
    """Words of noise, no two of which are alike."""
    time_s = np.arange(seconds * rate) / rate
    words = np.random.default_rng(0).standard_normal((people, len(time_s))) * (time_s % (WORD_S + PAUSE_S) < WORD_S)
    return [[own] for own in words]


def draw(seed, people=None, positions=RING, **options):
    options = {"seconds": 30, "sample_rate": RATE, "t60_s": 0.2, "snr_db": 40} | options
    return draw_meeting(voices() if people is None else people, positions, np.random.default_rng(seed), **options)


def span(turn):
    return slice(round(turn.start_s * RATE), round(turn.end_s * RATE))


def apart_deg(first, second):
    return np.abs((np.subtract(first, second) + 180) % 360 - 180)


def heard_azimuth_deg(meeting, person, where, elevation_deg):
    """From the delays of each microphone against the reference."""
    reference, mixture = meeting.references[person, where], meeting.mixture[:, where]
    cross, hz = np.fft.rfft(mixture) * np.fft.rfft(reference).conj(), np.fft.rfftfreq(len(reference), 1 / RATE)
    bands = len(hz) // 64
    cross, hz = (x[..., : 64 * bands].reshape(*x.shape[:-1], 64, bands).mean(-1) for x in (cross, hz))
    leads_s = toward(np.arange(360), np.full(360, elevation_deg)) @ RING.T / SPEED_OF_SOUND
    return (cross * np.exp(-2j * np.pi * hz * leads_s[..., None])).real.sum((1, 2)).argmax()


def seats(meeting, is_late):
    """Each person's azimuth, before or after the event."""
    turns = zip(meeting.turns, meeting.azimuth_deg, strict=True)
    return {turn.person: azimuth for turn, azimuth in turns if (turn.start_s >= meeting.event_s) == is_late}


@pytest.mark.parametrize("seed", range(8))
def test_speech_is_cut_at_its_pauses_used_once_and_spread_over_the_meeting(seed):
    said, samples = draw_turns(voices(4), 600, RATE, np.random.default_rng(seed), None)
    assert samples < 110 * RATE
    for person, (dry,) in enumerate(voices(4)):
        own = [one for one in said if one.person == person]
        assert len(own) >= 3 and own[0].start < samples / 2 < own[-1].end
        assert all(first.end < second.start for first, second in pairwise(own))
        used, spectrum = np.zeros(len(dry)), np.fft.rfft(dry)
        for one in own:
            start = np.fft.irfft(spectrum * np.fft.rfft(one.audio, len(dry)).conj()).argmax()
            used[start : start + len(one.audio)] += 1
            assert start == 0 or dry[start - 1] == 0
        assert used.max() == 1 and used[dry != 0].mean() > 0.9


def test_people_interrupt_remark_and_fall_silent():
    said, samples = draw_turns(voices(4, 240), 600, RATE, np.random.default_rng(0), None)
    speaking = np.zeros(samples, int)
    for one in said:
        speaking[one.start : one.end] += 1
    assert samples == 600 * RATE and 0.03 < (speaking > 1).mean() < 0.25
    assert np.diff(np.flatnonzero(speaking)).max() > 3 * RATE
    assert any(first.start < second.start and second.end < first.end for first, second in pairwise(said))
    assert 6 * RATE < max(len(one.audio) for one in said) <= 8 * RATE


@pytest.mark.parametrize("seed", SEEDS)
def test_references_are_the_direct_sound_and_turns_are_tight(seed):
    meeting = draw(seed, positions=np.zeros((1, 3)), motion="still")
    assert meeting.mixture.dtype == np.float32 and meeting.mixture.shape[1] == meeting.references.shape[1]
    for person, reference in enumerate(meeting.references):
        own = [reference[span(turn)] for turn in meeting.turns if turn.person == person]
        assert sum(part @ part for part in own) > 0.999 * reference @ reference
        assert all(min(part[: RATE // 15].std(), part[-RATE // 15 :].std()) > 0.1 * part.std() for part in own)
        # A table's echo can come within a sample of the direct sound.
        assert 0.7 < meeting.mixture[0] @ reference / (reference @ reference) < 1.8


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("event", "motion"), [*((event, "seated") for event in EVENTS), (None, "walking")])
def test_each_turn_comes_from_its_stated_direction(event, motion, seed):
    meeting = draw(seed, event=event, motion=motion, seconds=15)
    for turn, azimuth, elevation in zip(meeting.turns, meeting.azimuth_deg, meeting.elevation_deg, strict=True):
        middle = round((turn.start_s + turn.end_s) / 2 * RATE)
        where = slice(max(0, middle - RATE // 4), middle + RATE // 4)
        assert apart_deg(heard_azimuth_deg(meeting, turn.person, where, elevation), azimuth) < 8


@pytest.mark.parametrize("seed", SEEDS)
def test_events_are_what_they_are_called(seed):
    rare, moves, swap, turned, behind, shared = (draw(seed, event=event, motion="still") for event in EVENTS)
    (only,) = (turn for turn in rare.turns if turn.person in rare.involved)
    assert 2 <= only.end_s - only.start_s <= 4.01 and 0.3 <= only.start_s * RATE / rare.mixture.shape[1] <= 0.701

    before, after = seats(moves, False), seats(moves, True)
    assert 0.3 <= moves.event_s * RATE / moves.mixture.shape[1] <= 0.7
    assert [k for k in before.keys() & after.keys() if apart_deg(before[k], after[k]) > 24.9] == list(moves.involved)

    before, after, (first, second) = seats(swap, False), seats(swap, True), swap.involved
    assert (after[first], after[second]) == pytest.approx((before[second], before[first]))

    before, after = seats(turned, False), seats(turned, True)
    angles = [apart_deg(before[k], after[k]) for k in before.keys() & after.keys()]
    assert np.ptp(angles) < 1e-6 and 20 <= angles[0] <= 90

    front, back = ([turn.person for turn in behind.turns].index(person) for person in behind.involved)
    level_m = behind.distance_m * np.cos(np.radians(behind.elevation_deg))
    assert apart_deg(*behind.azimuth_deg[[front, back]]) < 1e-6 and 0.5 <= level_m[back] - level_m[front] <= 1

    first, second = ([turn.person for turn in shared.turns].index(person) for person in shared.involved)
    assert all(x[first] == x[second] for x in (shared.azimuth_deg, shared.elevation_deg, shared.distance_m))


@pytest.mark.parametrize("seed", SEEDS)
def test_people_sit_apart_on_one_side_of_a_line(seed):
    meeting = draw(seed, voices(6), MicArray.linear(2, 0.1).positions.numpy(), motion="still")
    azimuths = set(meeting.azimuth_deg)
    assert len(azimuths) == 6 and all(15 <= azimuth <= 165 for azimuth in azimuths)
    assert all(apart_deg(*pair) > 24.99 for pair in combinations(azimuths, 2))


def test_a_seed_gives_its_meeting_again_and_twins_share_their_turns():
    first, again, other, still = draw(1), draw(1), draw(2), draw(1, motion="still")
    assert np.array_equal(first.mixture, again.mixture) and first.turns != other.turns
    np.testing.assert_allclose(first.turns, still.turns, atol=0.003)
    assert 0.02 < np.abs(first.distance_m - still.distance_m).mean() < 0.12


@pytest.mark.parametrize("noise", [None, np.random.default_rng(0).standard_normal(3 * RATE)], ids=["pink", "given"])
def test_noise_is_at_the_level_asked_for(noise):
    clean, noisy = (draw(0, snr_db=snr_db, noise=noise, motion="still") for snr_db in (200, 10))
    clean, noisy = (meeting.mixture / meeting.references.std() for meeting in (clean, noisy))
    assert 20 * np.log10(clean.std() / (noisy - clean).std()) == pytest.approx(10, abs=0.5)


def test_equalised_voices_have_one_spectrum():
    people = [[lfilter([1, tilt], 1, dry)] for (dry,), tilt in zip(voices(2), (0.7, -0.7), strict=True)]

    def difference_db(equalise):
        meeting = draw(0, people, motion="still", equalise=equalise)
        return np.ptp(np.diff(10 * np.log10(welch(meeting.references, nperseg=32)[1][:, 2:-2]), axis=0))

    assert difference_db(True) < 2.5 and difference_db(False) > 15


def test_an_offset_or_a_silent_file_is_no_speech():
    plain, odd = draw(0, motion="still"), draw(0, [[dry + 5] for (dry,) in voices()], motion="still")
    np.testing.assert_allclose(odd.mixture, plain.mixture, atol=1e-3)
    assert len(draw(0, [[np.zeros(RATE), np.zeros(0), dry] for (dry,) in voices()], motion="still").references) == 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"event": "party"}, "event must be one of"),
        ({"motion": "dancing"}, "motion must be one of"),
        ({"seconds": 0}, "above zero"),
        ({"seconds": 0.4}, "cannot take turns"),
        ({"t60_s": np.nan}, "above zero"),
        ({"sample_rate": 100}, "sample rate"),
        ({"people": []}, "needs a voice"),
        ({"people": [[np.zeros(RATE)]]}, "voice 0 has no speech"),
        ({"people": [np.ones(RATE)]}, "list of utterances"),
        ({"people": voices(1), "event": "swap"}, "needs 2 people"),
        ({"people": voices(8), "positions": MicArray.linear(2, 0.1).positions.numpy()}, "cannot place 8 seats"),
        ({"positions": RING[:, :2]}, "shaped"),
        ({"positions": 100 * RING}, "does not fit"),
        ({"noise": np.zeros(RATE)}, "not silent"),
    ],
)
def test_bad_input_is_explained(options, words):
    with pytest.raises(InputError, match=words):
        draw(0, **options)
