"""Decides who is who in meetings that training left out, and says how well that went."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch.nn.functional import one_hot

from scripts.training.meetings.fitting import Clip, Labelled
from torchsep.cli.printing import say, say_table
from torchsep.limits import MAX_SPEAKERS
from torchsep.networks.linking import Linking
from torchsep.pipeline.counting import ASKED
from torchsep.pipeline.deciding import decide

MOST_ASTRAY = 0.05


def outcome(meeting: Labelled, linking: Linking) -> tuple[int, float]:
    """How many tracks there are too many, and the share of the pieces' speech that is not on its talker's track."""
    decision = decide(meeting.pieces, linking, None, MAX_SPEAKERS)
    tracks, spoken_s = len(decision.confidence), meeting.spoken_s[:, :-1]
    held_s = (one_hot(decision.person + 1, tracks + 1)[:, 1:].to(torch.float32).T @ spoken_s).numpy()
    in_place_s = held_s[linear_sum_assignment(held_s, maximize=True)].sum()
    return tracks - meeting.people, float((spoken_s.sum() - in_place_s) / spoken_s.sum().clamp(min=1e-9))


def report(kinds: Mapping[str, Sequence[Labelled]], linking: Linking) -> None:
    rows = [["", "drawn", "right", "too few tracks", "too many", "speech astray"]]
    for kind, meetings in kinds.items():
        if meetings:
            surplus, astray = np.array([outcome(meeting, linking) for meeting in meetings]).T
            shares = (surplus == 0) & (astray <= MOST_ASTRAY), surplus < 0, surplus > 0, astray
            rows.append([kind, str(len(meetings)), *(f"{share.mean():.1%}" for share in shares)])
    say("")
    say_table(rows)


def report_clips(clips: Sequence[Clip], linking: Linking) -> None:
    features, is_one = map(torch.cat, zip(*clips, strict=True))
    rows = [["a clip's talker is", "weighed", "parted", "if one more is asked for"]]
    for kind, own in ("one person", is_one), ("two", ~is_one):
        odds = linking.one_voice(features[own])
        rows.append([kind, str(len(odds)), *(str(int((odds < bonus).sum())) for bonus in (0, ASKED))])
    say("")
    say_table(rows)
