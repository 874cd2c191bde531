import subprocess
import sys

import pytest
import torch
from torch.nn.functional import pad

from tests.helpers import RATE, RING, mixture, scene
from torchsep import Separator, nn
from torchsep.functional.clustering.rough_tracks import rough_tracks
from torchsep.functional.clustering.spatial_mixture import subsample_mixture
from torchsep.functional.clustering.subsample import take_subsample, whitened_points
from torchsep.networks.features import PER_FRAME, PER_PAIR, PER_TRACK, bands_of, features
from torchsep.networks.judge import WEIGHTS, Judge


def heard(channels=6, rate=RATE):
    """A subsample, and masks in which the first talker is split in two halves."""
    room, stft = scene(5.0, sample_rate=rate), nn.STFT(rate)
    subsample = take_subsample(nn.MCLP()(stft(torch.tensor(room.mixture[:channels]))), rate)
    powers = subsample.sample(stft(torch.tensor(room.references))).abs().square()
    first, second = powers / (powers.sum(0) + 0.02 * powers.mean())
    early = torch.arange(first.shape[-1]) % 20 < 10
    masks = torch.stack([first * early, second, first * ~early])
    return subsample, subsample_mixture(subsample.points, masks, 2)


def shown(subsample, masks):
    points = whitened_points(subsample.spectrum)
    return features(rough_tracks(points, masks), points, bands_of(subsample.layout, like=masks))


@pytest.mark.parametrize(("channels", "rate"), [(6, RATE), (2, RATE), (6, 8000), (4, 44100)])
def test_it_knows_the_halves_of_a_voice_from_another_voice(channels, rate):
    seen = shown(*heard(channels, rate))
    assert [x.shape[-1] for x in seen[:3]] == [PER_FRAME, PER_TRACK, PER_PAIR]
    verdict = Judge()(seen)
    assert (verdict.same_voice > 0).tolist() == [[False, False, True], [False] * 3, [True, False, False]]
    assert verdict.talker[1] > 0.7 and verdict.talker[[0, 2]].sum() == pytest.approx(1, abs=0.3)
    assert (verdict.more_than > 0).tolist() == [True, True, False]


def test_order_level_padding_and_empty_slots_change_nothing():
    subsample, masks = heard()
    plain, order = Judge()(shown(subsample, masks)), [2, 0, 1]
    other = Judge()(
        shown(
            subsample._replace(spectrum=1e3 * pad(subsample.spectrum, (0, 37))), pad(masks[order], (0, 37, 0, 0, 0, 2))
        )
    )
    torch.testing.assert_close(other.talker, pad(plain.talker[order], (0, 2)), atol=5e-3, rtol=0)
    torch.testing.assert_close(other.same_voice[:3, :3], plain.same_voice[order][:, order], atol=0.05, rtol=0)
    torch.testing.assert_close(other.more_than[:3], plain.more_than, atol=0.1, rtol=0)
    assert (other.same_voice[3:] < 0).all()


def test_the_weights_are_small_and_are_neither_state_nor_parameters():
    state, separator = torch.get_rng_state(), Separator(RING, RATE)
    assert sum(path.stat().st_size for path in WEIGHTS.parent.glob("*.pt")) < 2e6
    assert not separator.state_dict() and not list(separator.parameters())
    assert torch.equal(torch.get_rng_state(), state)


def test_the_papers_preset_learns_nothing():
    separator = Separator(RING, RATE, 2, "paper", mclp=None)
    assert not any(isinstance(module, Judge) for module in separator.modules())
    assert separator(mixture()).confidence.isnan().all()


def test_the_thread_count_is_left_alone():
    code = (
        "import torch; torch.set_num_threads(3); import torchsep; torchsep.Separator(None, 8000)(torch.randn(2, 999))"
    )
    subprocess.run([sys.executable, "-c", f"{code}; assert torch.get_num_threads() == 3"], check=True)
