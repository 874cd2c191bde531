from functools import partial
from importlib import import_module

import pytest
import torch

from tests.helpers import RATE, RING, error_db, mixture
from torchsep import Separator, nn
from torchsep.functional.dereverberation.prediction import past_frames

module = import_module("torchsep.functional.dereverberation.weighted_prediction")


def test_enough_steps_give_the_weighted_least_squares_residual(monkeypatch):
    monkeypatch.setattr(module, "LOW_BANDS", module.Effort(1, 12))
    monkeypatch.setattr(module, "NEIGHBOURS", 0.0)
    spectrum, tracks = (torch.randn(rows, 4, 200, dtype=torch.complex128) for rows in (3, 2))
    source_power = tracks.abs().square()
    settings = {"taps": 4, "coefficients": None, "delay": 2, "frames_per_coefficient": 5, "halve_taps_from": 4}
    found = module.weighted_prediction(spectrum, tracks, source_power, **settings)

    weights = module.presence(source_power, torch.ones(1, 1, 200)) / (source_power / source_power.mean(-1, True) + 0.01)
    past, root = past_frames(spectrum.transpose(0, 1), 4, 2).mT, weights.sqrt().unsqueeze(-1)
    filters = torch.linalg.lstsq(root * past, root * tracks.unsqueeze(-1)).solution
    assert error_db(found, tracks - (past @ filters).squeeze(-1)) < -60


def test_crosstalk_is_cancelled_but_a_shared_voice_stays():
    voices = torch.randn(4, 2, 2000, dtype=torch.complex64) * torch.rand(4, 2, 2000) ** 4
    weights = 1 / (voices.abs().square() + 1e-3)
    leaky = voices + 0.1j * voices.flip(1) + 0.1 * voices.flip(1).roll(1, -1)
    assert error_db(module.cancel_crosstalk(leaky, weights)[0], voices) < error_db(leaky, voices) - 10
    twins = voices[:, :1] + 0.05 * voices
    assert torch.equal(module.cancel_crosstalk(twins, weights)[0], twins)


def test_mclps_factors_lead_to_the_same_residual_and_spare_a_factorisation(monkeypatch):
    for name in ("LOW_BANDS", "HIGH_BANDS"):
        monkeypatch.setattr(module, name, module.Effort(1, 12))
    spectrum, tracks = (torch.randn(2, rows, 5, 200, dtype=torch.complex128) for rows in (3, 2))
    settings = {"taps": 4, "coefficients": None, "delay": 2, "frames_per_coefficient": 5, "halve_taps_from": 3}
    refined = partial(module.weighted_prediction, spectrum, tracks, tracks.abs().square(), None, **settings)
    alike, shorter = (
        nn.MCLP(power_floor=80, **{**settings, "taps": taps}).fit(spectrum, keep_factors=True).factors
        for taps in (4, 2)
    )
    expected = refined()
    assert torch.equal(refined(factors=shorter), expected)
    monkeypatch.delattr(module, "weighted_system")
    assert error_db(refined(factors=alike), expected) < -60


@pytest.mark.parametrize("way", ["whole", "in_blocks"])
def test_quality_factorises_once(way, request, monkeypatch):
    if way == "in_blocks":
        request.getfixturevalue(way)
    monkeypatch.delattr(module, "weighted_system")
    assert Separator(RING, RATE, 2)(mixture(4.0)).sources.any(-1).all()
