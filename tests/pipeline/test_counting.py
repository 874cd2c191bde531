"""From the judge's verdicts to the talkers of one window."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsep.networks.judge import ABSENT, Verdict
from torchsep.pipeline.counting import BEFORE_LINKING, EXPECTED, FINAL, TALKER, counted, surely_one_voice


def verdict(best, voices, count, alike=3.0, unlike=-3.0):
    """Of candidates that all hold speech. `count` may lie between two numbers."""
    voices, places = torch.tensor(voices), torch.arange(len(best))
    same_voice = torch.where(voices[:, None] == voices, alike, unlike).fill_diagonal_(ABSENT)
    return Verdict(torch.full((len(best),), 9.0), torch.tensor(best).logit(), same_voice, 8 * (count - 0.5 - places))


def tracks(grouping, least=TALKER):
    return {tuple(row.nonzero().flatten().tolist()) for row in grouping.members[grouping.confidence > least]}


def test_two_walkers_in_doubtful_parts_get_a_track_each():
    walkers = verdict([0.3, 0.28, 0.22, 0.2, 0.27, 0.26, 0.24, 0.23], [0, 0, 0, 0, 1, 1, 1, 1], 2, alike=-0.5)
    assert tracks(counted(walkers, walkers, None)) == {(0, 1, 2, 3), (4, 5, 6, 7)}


def test_two_likely_halves_of_one_talker_get_one_track():
    halves = verdict([0.55, 0.45], [0, 0], 1, alike=-0.5)
    assert tracks(counted(halves, halves, None)) == {(0, 1)}


def test_a_talker_who_is_only_suspected_makes_no_track_of_a_scrap():
    call = verdict([0.99, 0.99, 0.1, 0.1, 0.1, 0.1], [0, 1, 0, 0, 1, 1], 2.55, alike=1.0)
    assert tracks(counted(call, call, None)) == {(0, 2, 3), (1, 4, 5)}


def test_both_verdicts_have_a_say_in_the_count():
    sure, unsure = (verdict([0.99, 0.4], [0, 1], count) for count in (2, 1.3))
    assert [int((counted(earlier, unsure, None).confidence > TALKER).sum()) for earlier in (unsure, sure)] == [1, 2]


@pytest.mark.parametrize(
    ("count", "asked", "kept"), [(1.3, None, 1), (1.3, 1, 1), (1.3, 2, 2), (1.6, None, 2), (1.6, 1, 1), (2, 1, 2)]
)
def test_an_undecided_merge_follows_the_number_asked_for(count, asked, kept):
    undecided = verdict([0.99, 0.9], [0, 0], count, alike=-1.5)
    assert len(tracks(counted(undecided, undecided, asked), EXPECTED)) == kept


@pytest.mark.parametrize(("best", "kept"), [(0.3, 2), (0.1, 1)])
def test_the_number_asked_for_overrules_the_count_only_for_a_fair_candidate(best, kept):
    doubting = verdict([0.99, best], [0, 0], 1, alike=2.0)
    assert len(tracks(counted(doubting, doubting, 2), EXPECTED)) == kept


def test_before_linking_doubtful_merges_are_left_to_it():
    doubtful = verdict([0.9, 0.1], [0, 0], 1, alike=-1.0)
    assert [len(tracks(counted(doubtful, doubtful, None, merging), 0)) for merging in (FINAL, BEFORE_LINKING)] == [1, 2]


def test_only_sure_merges_come_before_the_last_verdict():
    sure, unsure = (surely_one_voice(verdict([0.6, 0.3], [0, 0], 1, alike)) for alike in (3.0, 2.0))
    assert tracks(sure, 0.89) == {(0, 1)} and tracks(unsure, 0) == {(0,), (1,)}


@given(st.integers(0, 2**31), st.integers(1, 8), st.sampled_from([None, 1, 3]))
def test_each_candidate_is_in_one_slot_and_empty_slots_change_nothing(seed, slots, asked):
    random = torch.Generator().manual_seed(seed)
    speech, best, *pairs = 3 * torch.randn(2 + slots + 2, slots + 2, generator=random, dtype=torch.float64)
    same_voice, more_than = torch.stack(pairs) + torch.stack(pairs).T, best.sort(descending=True)[0]
    speech[slots:] = same_voice[slots:] = same_voice[:, slots:] = ABSENT
    padded = Verdict(speech, best, same_voice.fill_diagonal_(ABSENT), more_than)
    plain = Verdict(speech[:slots], best[:slots], same_voice[:slots, :slots], more_than[:slots])
    found, alone = counted(padded, padded, asked), counted(plain, plain, asked)
    assert (found.members.sum(0) == 1).all() and not found.confidence[slots:].any()
    torch.testing.assert_close(found.members[:slots, :slots], alone.members)
    torch.testing.assert_close(found.confidence[:slots], alone.confidence)
