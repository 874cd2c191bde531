import numpy as np
import pytest
import torch

from tests import reference
from tests.helpers import error_db
from torchsep import functional
from torchsep.functional.dereverberation.mclp import apply_filters
from torchsep.functional.support import band_blocks

PAPER = {"taps": 4, "delay": 2, "threshold": 0.05, "reweight_every": 5, "epsilon": 0.2}


def convolutive_mixture(sources=2, channels=4, bands=3, frames=600, length=3):
    """Sparse sources through random filters whose first tap has unit magnitude, and the direct part alone."""
    speech = torch.randn(sources, bands, frames, dtype=torch.complex128) * (torch.rand(bands, frames) < 0.3)
    filters = 0.5 * torch.randn(length, channels, sources, bands, dtype=torch.complex128)
    filters[0] /= filters[0].abs()
    delayed = [torch.nn.functional.pad(speech, (lag, 0))[..., :frames] for lag in range(length)]
    parts = [torch.einsum("ckf,kft->cft", taps, x) for taps, x in zip(filters, delayed, strict=True)]
    return sum(parts), parts[0]


@pytest.mark.parametrize("grouped", [False, True])
def test_equals_algorithm_one(grouped, device, dtype):
    spectrum = torch.randn(3, 4, 90, dtype=torch.complex128).cumsum(-1)
    dry, _ = functional.mclp(spectrum.to(device, dtype), iterations=17, grouped=grouped, **PAPER)
    bands = [reference.mclp(band, 4, 2, 17, 0.05, 5, 0.2, grouped) for band in spectrum.transpose(0, 1).numpy()]
    assert dry.dtype == dtype
    assert error_db(dry.cpu(), np.stack(bands, 1)) < (-80 if dtype == torch.complex64 else -140)


def test_with_weighted_frames_the_first_step_is_that_of_wpe():
    band = torch.randn(2, 1, 60, dtype=torch.complex128).cumsum(-1)
    dry, _ = functional.mclp(band, taps=3, iterations=1, power_floor=1e-9)
    power, matrix = band[:, 0].abs().square().mean(0).numpy(), reference.data_matrix(band[:, 0].numpy(), 3, 2)
    expected = reference.weighted_least_squares(matrix, band[0, 0].numpy(), 1 / (power / power.mean() + 1e-4))
    assert error_db(dry[0, 0], expected) < -50


def test_reaches_the_l1_optimum_of_an_independent_solver():
    band = torch.randn(2, 1, 50, dtype=torch.complex128).cumsum(-1)
    dry, _ = functional.mclp(band, taps=2, iterations=3000, threshold=0.1, reweight_every=10**6, grouped=False)
    matrix = reference.data_matrix(band[:, 0].numpy(), 2, 2)
    for target, ours in zip(band[:, 0].numpy(), dry[:, 0].numpy(), strict=True):
        residual = target
        for _ in range(1000):  # iteratively reweighted least squares
            residual = reference.weighted_least_squares(matrix, target, 1 / (np.abs(residual) + 1e-9))
        assert np.abs(ours).sum() == pytest.approx(np.abs(residual).sum(), rel=1e-5)
        assert error_db(ours, residual) < -50


@pytest.mark.parametrize("sources", [1, 2])
def test_leaves_the_direct_path_with_its_phase(sources, device):
    spectrum, direct = convolutive_mixture(sources)
    dry, _ = functional.mclp(spectrum.to(device), taps=6, delay=1, iterations=200, threshold=0.2, reweight_every=20)
    assert error_db(spectrum, direct) > -6
    assert error_db(dry.cpu(), direct) < -40


def test_filters_mean_what_the_docstring_says():
    spectrum = torch.randn(4, 3, 200, dtype=torch.complex128)
    dry, filters = functional.mclp(spectrum, taps=4, halve_taps_from=2)
    assert filters.shape == (3, 4, 4, 4)
    assert not filters[2, :, 2:].any() and filters[1, :, 2:].all()
    predicted = reference.data_matrix(spectrum[:, 1].numpy(), 4, 2) @ filters[1].flatten(1).T.numpy()
    assert error_db(spectrum[:, 1] - torch.from_numpy(predicted).T, dry[:, 1]) < -200
    assert error_db(apply_filters(spectrum, filters, 2), dry) < -200


def test_halved_frames_are_fitted_alone_and_the_filter_serves_all():
    spectrum = torch.randn(2, 2, 121, dtype=torch.complex128).cumsum(-1)
    settings = {"taps": 3, "iterations": 1, "power_floor": 1e-9, "frames_per_coefficient": 1}
    dry, filters = functional.mclp(spectrum, halve_frames_from=1, **settings)
    assert error_db(dry[:, 0], functional.mclp(spectrum, **settings)[0][:, 0]) < -200
    assert error_db(apply_filters(spectrum, filters, 2), dry) < -200
    band = spectrum[:, 1].numpy()
    power, matrix = (np.abs(band) ** 2).mean(0), reference.data_matrix(band, 3, 2)
    # The weights flatten as they would with all frames: to about 12 times 6 coefficients over 122.
    weights = (power / power.mean() + 1e-4)[::2] ** -(12 * 3 / 61)
    assert error_db(dry[0, 1, ::2], reference.weighted_least_squares(matrix[::2], band[0, ::2], weights)) < -50


def test_half_the_frames_are_enough_to_leave_the_direct_path():
    spectrum, direct = convolutive_mixture(frames=1200)
    settings = {"taps": 6, "delay": 1, "iterations": 200, "threshold": 0.2, "reweight_every": 20}
    assert error_db(functional.mclp(spectrum, halve_frames_from=0, **settings)[0], direct) < -30


def test_stopping_rule_ends_early_near_the_full_result(monkeypatch):
    spectrum, _ = convolutive_mixture()
    full, _ = functional.mclp(spectrum, iterations=2000, **{**PAPER, "reweight_every": 50})
    solves, solve = [], torch.linalg.solve_triangular
    monkeypatch.setattr(torch.linalg, "solve_triangular", lambda *a, **k: solves.append(1) or solve(*a, **k))
    stopped, _ = functional.mclp(spectrum, iterations=2000, tolerance=0.02, **{**PAPER, "reweight_every": 50})
    assert 0 < len(solves) / 2 < 500
    assert error_db(stopped, full) < -25


def test_blocks_and_batch_neighbours_change_nothing(monkeypatch):
    items = torch.stack([convolutive_mixture(bands=5)[0] * level for level in (1, 1e6)])
    settings = {**PAPER, "iterations": 60, "tolerance": 0.02}
    together, _ = functional.mclp(items, **settings)
    monkeypatch.setattr(band_blocks, "CPU_BLOCK_BYTES", 1)
    for item, expected in zip(items, together, strict=True):
        assert error_db(functional.mclp(item, **settings)[0], expected) < -200


def test_filter_length_follows_the_sounding_frames():
    spectrum = torch.randn(2, 4, 3, 400, dtype=torch.complex64)
    spectrum[1, ..., 65:] = 0
    _, filters = functional.mclp(spectrum, taps=10)
    assert filters.any(-1).any(-2).sum(-1)[:, 0].tolist() == [10, 65 // (4 * 5)]


def test_zero_weights_leave_frames_out_of_the_fit():
    spectrum, direct = convolutive_mixture()
    spectrum[..., -100:] = torch.randn_like(spectrum[..., -100:]).cumsum(-1)
    weights = (torch.arange(600) < 500).double().expand(1, 3, -1)
    errors = [
        error_db(functional.mclp(spectrum, taps=6, delay=1, iterations=100, weights=w)[0][..., :500], direct[..., :500])
        for w in (weights, None)
    ]
    assert errors[0] < errors[1] - 3
