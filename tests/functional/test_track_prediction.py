import torch

from tests.helpers import error_db
from torchsep.functional import track_prediction as module
from torchsep.functional.prediction import past_frames
from torchsep.functional.weighted_prediction import presence


def test_enough_steps_give_the_weighted_least_squares_residual(monkeypatch):
    monkeypatch.setattr(module, "ROUNDS_AND_STEPS", (1, 12))
    spectrum, tracks = (torch.randn(rows, 4, 200, dtype=torch.complex128) for rows in (3, 2))
    source_power = tracks.abs().square()
    settings = {"taps": 4, "coefficients": None, "delay": 2, "frames_per_coefficient": 5, "halve_taps_from": 4}
    found = module.track_prediction(spectrum, tracks, source_power, **settings)

    weights = presence(source_power, torch.ones(1, 1, 200)) / (source_power / source_power.mean(-1, True) + 0.01)
    past, root = past_frames(spectrum.transpose(0, 1), 4, 2).mT, weights.sqrt().unsqueeze(-1)
    filters = torch.linalg.lstsq(root * past, root * tracks.unsqueeze(-1)).solution
    assert error_db(found, tracks - (past @ filters).squeeze(-1)) < -60
