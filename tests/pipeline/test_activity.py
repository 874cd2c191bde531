"""`activity=`: the caller says who speaks when."""

from functools import cache

import numpy as np
import pytest
import torch

from tests.helpers import RATE, RING, TURNS, azimuth_error, conversation, error_db, turn_sdr
from torchsep import InputError, MicArray, Separator

SQUARE = MicArray.circular(3, 0.05)


@cache
def activity(frames=600, slack_s=0.0):
    rows, times = torch.zeros(4, frames), (torch.arange(frames) + 0.5) * conversation().mixture.shape[1] / RATE / frames
    for speaker, start, end in TURNS:
        rows[speaker, (times > start + slack_s) & (times < end - slack_s)] = 1
    return rows


@pytest.mark.parametrize("preset", ["fast", "quality"])
def test_rough_turns_give_each_row_its_voice_and_direction(preset):
    talk = conversation()
    result = Separator(RING, RATE, preset=preset)(talk.mixture, activity=activity(slack_s=0.2))
    assert int(result.num_sources) == 4 and azimuth_error(result.azimuth_deg, talk.azimuth_deg) < 5
    assert min(turn_sdr(result.sources, talk)) > 8


def test_more_speakers_than_microphones_need_no_array():
    talk = conversation(SQUARE)
    result = Separator(None, RATE, preset="fast")(talk.mixture, activity=activity().bool().numpy())
    assert result.azimuth_deg.isnan().all() and min(turn_sdr(result.sources, talk)) > 5


def test_speech_that_nobody_labelled_is_suppressed():
    talk = conversation()
    tracks = Separator(None, RATE, preset="fast")(talk.mixture, activity=activity()[[0, 2, 3]]).sources
    assert min(turn_sdr(tracks[[0, 0, 1, 2]], talk)[k] for k, turn in enumerate(TURNS) if turn[0] != 1) > 7
    alone = tracks[:, round(2.4 * RATE) : round(2.7 * RATE)]  # the second speaker's, and far from any other turn
    assert alone.abs().max() < 0.01 * tracks.abs().max()


def test_a_batch_has_its_own_turns_for_each_item_and_gradients():
    separator, waveform = Separator(None, RATE, preset="fast"), torch.tensor(conversation().mixture)[:, : 4 * RATE]
    rows = 0.02 + 0.9 * activity()[:3, :300]
    given = torch.stack([rows, rows.flip(0) * torch.tensor([[0.0], [1], [1]])]).requires_grad_()
    batch = torch.stack([waveform, waveform]).requires_grad_()
    tracks = separator(batch, activity=given).sources
    assert error_db(tracks[0].detach(), separator(waveform, activity=rows).sources) < -40
    assert not tracks[1, 0].any() and tracks[1, 1].any()
    tracks.square().sum().backward()
    assert all(x.grad.isfinite().all() and x.grad[0].any() and x.grad[1].any() for x in (batch, given))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"activity": torch.full((2, 50), 1.5)}, "between 0 and 1"),
        ({"activity": np.full((2, 50), np.nan)}, "between 0 and 1"),
        ({"activity": torch.ones(50)}, "'source', 'frame'"),
        ({"activity": torch.ones(3, 2, 50)}, "'source', 'frame'"),
        ({"activity": torch.ones(50, 2)}, "transposed"),
        ({"activity": torch.ones(1, 50), "azimuth_deg": 60}, "give one of them"),
    ],
)
def test_bad_activity_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Separator(RING, RATE, preset="fast")(conversation().mixture[:, :RATE], **arguments)
