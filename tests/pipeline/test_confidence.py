"""Doubt is shown: in Python, in result.json, in what is printed and in the report."""

import pickle

import pytest
import torch
from torch.utils._pytree import tree_map

from tests.helpers import FAST, RATE, RING, RING_OPTION, exact_mixture, mixture, read_result, write_audio
from torchsep import Localizer, Separator, StreamingSeparator, TrackingSeparator
from torchsep.networks.judge import Judge


def test_every_result_has_it_as_a_field():
    waveform = mixture(4.0)
    separation = Separator(RING, RATE, 3, "fast")(waveform)
    assert separation.num_sources == 2 and separation.confidence.shape == separation.sources.shape[:1]
    others = (
        Localizer(RING, RATE, 3, "fast"),
        TrackingSeparator(RING, RATE, 3, "fast"),
        StreamingSeparator(RING, RATE, 3),
    )
    rebuilt = (
        pickle.loads(pickle.dumps(separation)),
        separation._replace(sources=None),
        tree_map(torch.clone, separation),
    )
    for result in (*rebuilt, *(system(waveform) for system in others)):
        assert ((result.confidence[:2] > 0.8) & (result.confidence[:2] <= 1)).all() and result.confidence[2].isnan()


def test_a_batch_gives_each_item_its_own():
    separator, items = Separator(None, RATE, preset="fast"), [exact_mixture(3.0), exact_mixture(3.0, (100.0,))]
    together = separator(torch.stack(items)).confidence
    torch.testing.assert_close(together[0], separator(items[0]).confidence, atol=0.01, rtol=0)
    assert together[1].isnan().tolist() == [False, True]


@pytest.mark.parametrize("way", ["whole", "in_blocks"])
def test_the_command_stores_prints_and_reports_it(way, request, cli, tmp_path):
    if way == "in_blocks":
        request.getfixturevalue(way)
    path = write_audio(tmp_path / "talk.wav", mixture(4.0))
    printed = cli("separate", path, *RING_OPTION, "--sources", 3, "--preset", "fast", "--report", "-o", "out").out
    *found, spare = (source["confidence"] for source in read_result("out/talk")[0]["sources"])
    report = (tmp_path / "out/talk/report.html").read_text()
    assert spare is None and printed.count("confidence") == 2 and "<th>Confidence</th>" in report
    for confidence in found:
        assert 0.8 < confidence <= 1 and f"confidence {confidence:.2f}" in printed and f">{confidence:.2f}<" in report
    assert cli("locate", path, *FAST).out.count("confidence") == 2


@pytest.mark.parametrize("given", [("--azimuth", "60,200"), ("--turns", "talk.rttm")])
def test_talkers_who_were_given_have_none(given, cli, recording, tmp_path):
    (tmp_path / "talk.rttm").write_text("SPEAKER talk 1 0.1 1.5 <NA> <NA> ann <NA> <NA>\n")
    printed = cli("separate", recording, *RING_OPTION, *given, "--preset", "fast", "-o", "out").out
    assert {source["confidence"] for source in read_result("out/talk")[0]["sources"]} == {None}
    assert "confidence" not in printed


@pytest.mark.parametrize("hear", ["fast", "quality"], indirect=True)
@pytest.mark.parametrize(("chance", "count", "warns"), [(0.05, 0, False), (0.25, 0, True), (0.9, 1, False)])
def test_a_near_miss_gets_a_warning_that_names_the_cure(chance, count, warns, hear, monkeypatch):
    def doubting(judge, features, forward=Judge.forward):
        verdict = forward(judge, features)
        is_first = torch.arange(verdict.more_than.shape[-1]) == 0
        return verdict._replace(more_than=(chance * is_first).logit(1e-6).expand_as(verdict.more_than))

    monkeypatch.setattr(Judge, "forward", doubting)
    heard = hear(mixture(3.0, (60.0,)))
    assert heard.count == count
    said = ["another talker may be present"] * warns or ["no talker was found"] * (count == 0)
    assert all(part in text and "--sources" in text for part, text in zip(said, heard.said, strict=True))
    asked = hear(mixture(3.0, (60.0,)), sources=1)
    assert asked.count == 1 and not asked.said
