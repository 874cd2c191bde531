"""Where a clip was cut does not change what the search sees."""

import pytest
import torch

from tests.helpers import RATE, RING, error_db, mixture
from torchsep import InputError, Localizer, Separator, nn
from torchsep.findings import Finding, Kind
from torchsep.pipeline.anchor import Anchor
from torchsep.pipeline.entry import Batch

STFT = nn.STFT(RATE)


def seen_by_mclp(kind, waveform):
    seen = []
    kind(RING, RATE, preset="fast", mclp=lambda spectrum: seen.append(spectrum) or spectrum)(waveform)
    return seen[0]


@pytest.mark.parametrize("kind", [Separator, Localizer])
@pytest.mark.parametrize("cut", [112, 208, 352, 1000])
def test_a_clip_that_begins_later_has_the_same_frames(kind, cut):
    whole, later = (seen_by_mclp(kind, waveform) for waveform in (mixture(2.0), mixture(2.0)[:, cut:]))
    errors_db = [error_db(later[..., 12:100], whole[..., 12 + hops : 100 + hops]) for hops in (0, 4)]
    assert min(errors_db) < -50


@pytest.mark.parametrize("cut", [112, 352])
def test_its_tracks_are_the_same_and_on_time(cut):
    separator = Separator(RING, RATE, preset="fast")
    whole, later = (separator(mixture(3.0)[:, start:], reference_channel=0) for start in (0, cut))
    assert error_db(later.sources[:, RATE:], whole.sources[:, RATE + cut :]) < -25


def test_each_item_comes_back_from_its_own_delay():
    batch = Batch(torch.randn(2, 3, 4, 5000), None)
    anchor = Anchor.of(batch, STFT.hop_length)
    delayed = anchor.delayed(batch)
    assert not (delayed.waveform.abs().amax(-2).argmax(-1) % (4 * STFT.hop_length)).any()
    assert torch.equal(anchor.undone(delayed.waveform), batch.waveform)
    assert torch.equal(delayed.lengths, 5000 + anchor.delays)


def test_weights_move_with_their_sound():
    waveform = torch.zeros(3, 1, 5000)
    waveform[range(3), 0, [2048, 2300, 2810]] = 1
    anchor = Anchor.of(batch := Batch(waveform, None), STFT.hop_length)
    moved = anchor.delayed_weights(STFT(waveform).abs(), batch, STFT)
    torch.testing.assert_close(moved, STFT(anchor.delayed(batch).waveform).abs(), atol=1e-3, rtol=0)


def test_weights_are_checked_against_the_callers_frames():
    waveform = mixture(1.0)
    separator, shape = Separator(RING, RATE, 2, "fast"), STFT(waveform).shape
    assert error_db(separator(waveform, weights=torch.ones(1, *shape[1:])).sources, separator(waveform).sources) < -60
    with pytest.raises(InputError, match=f"by {shape[-1]} frames"):
        separator(waveform, weights=torch.ones(1, shape[1], shape[2] + 4))


def test_a_findings_time_is_that_of_the_clip_as_given():
    findings = [Finding(Kind.SKIPPED, (1,), (2.0, 8.0)), Finding(Kind.CLIPPED, (1,), (0.5,))]
    on_time = Anchor(torch.tensor([0, 800]), 1024).on_time(findings, RATE)
    assert [finding.figures for finding in on_time] == [(pytest.approx(1.95), 8.0), (0.5,)]
