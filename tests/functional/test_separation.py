import numpy as np
import pytest
import torch

from tests import reference
from tests.helpers import RING, error_db, plane_waves
from torchsep import functional
from torchsep.functional.separation.geometric_separation import separation_gradient
from torchsep.functional.support.covariance import covariance
from torchsep.functional.support.linalg import factorise, solve

TALKERS = [(40, 0), (170, 0)]
BANDS = slice(60, 66)


def cost(demixing, covariances, steering):
    outputs = demixing @ covariances @ demixing.mH
    eye = torch.eye(outputs.shape[-1])
    return ((outputs * (1 - eye)).abs().square() + (demixing @ steering - eye).abs().square()).sum((-2, -1)) / 2


def test_gradient_equals_autograd():
    spectrum, _, steering = plane_waves(RING, TALKERS, dtype=torch.complex128)
    covariances = covariance(spectrum) / 100
    demixing = torch.randn_like(steering.mT).requires_grad_()
    # The paper's gradient counts the off-diagonal term once where autograd's convention counts it twice.
    doubled = cost(demixing, covariances / 2**0.5, steering).sum()
    (expected,) = torch.autograd.grad(doubled, demixing)
    torch.testing.assert_close(separation_gradient(demixing.detach(), covariances, steering)[0], expected)


def test_separation_equals_the_per_band_version(device, dtype):
    spectrum, _, steering = plane_waves(RING, TALKERS, dtype=torch.complex128)
    covariances, steering = covariance(spectrum)[BANDS], steering[BANDS]
    ours = functional.geometric_separation(covariances.to(device, dtype), steering.to(device, dtype), iterations=30)
    expected = [
        reference.geometric_separation(r, a, 30) for r, a in zip(covariances.numpy(), steering.numpy(), strict=True)
    ]
    assert error_db(ours.cpu(), np.stack(expected)) < -90


@pytest.mark.parametrize("level", [1e-12, 1, 1e12])
def test_every_step_lowers_the_cost_at_any_level(level):
    spectrum, _, steering = plane_waves(RING, [(40, 0), (60, 0), (200, 0)], noise=0.3, dtype=torch.complex128)
    covariances = covariance(spectrum)
    unit = covariances / torch.linalg.matrix_norm(covariances, keepdim=True) / 2**0.5
    steps = (functional.geometric_separation(level * covariances, steering, iterations=n) for n in range(12))
    assert (torch.stack([cost(demixing, unit, steering) for demixing in steps]).diff(dim=0) < 1e-9).all()


def test_momentum_needs_half_the_steps():
    spectrum, _, steering = plane_waves(RING, [(40, 0), (60, 0), (200, 0)], noise=0.3, dtype=torch.complex128)
    covariances = covariance(spectrum)
    unit = covariances / torch.linalg.matrix_norm(covariances, keepdim=True) / 2**0.5
    plain = functional.geometric_separation(covariances, steering, iterations=18)
    quick = functional.geometric_separation(covariances, steering, iterations=9, momentum=0.75)
    assert cost(quick, unit, steering).sum() < cost(plain, unit, steering).sum()


def test_separation_recovers_plane_waves(device):
    spectrum, sources, steering = (x.to(device) for x in plane_waves(RING, TALKERS))
    demixing = functional.geometric_separation(covariance(spectrum), steering)
    assert error_db(functional.demix(spectrum, demixing)[:, 40:], sources[:, 40:]) < -30


def test_post_filter_equals_the_per_band_version(device, dtype):
    spectrum, _, steering = plane_waves(RING, TALKERS, noise=0.3, dtype=dtype)
    spectrum, steering = spectrum[:, BANDS], steering[BANDS]
    demixing = functional.geometric_separation(covariance(spectrum), steering)
    variance = functional.residual_variance(*(x.to(device) for x in (spectrum, demixing, steering)))
    bands = zip(spectrum.transpose(0, 1).numpy(), demixing.resolve_conj().numpy(), steering.numpy(), strict=True)
    expected = np.stack([reference.residual_variance(*band) for band in bands], 1)
    assert error_db(variance.cpu(), expected) < -90
    sources = functional.demix(spectrum, demixing)
    filtered = functional.post_filter(sources.to(device), variance, threshold=0.7)
    assert error_db(filtered.cpu(), reference.soft(sources.numpy(), 0.7 * np.sqrt(expected))) < -90


def test_variance_estimate_is_unbiased():
    phases = torch.exp(2j * torch.pi * torch.rand(5, 1, dtype=torch.float64))
    deviations = torch.tensor([0.5, 1, 1, 2, 3], dtype=torch.float64)[:, None]
    observed = phases * (3 - 2j) + deviations * torch.randn(5, 200_000, dtype=torch.complex128)
    true_variance = float(1 / deviations.pow(-2).sum())
    optimal = (phases.conj() * true_variance / deviations**2).T
    estimate = functional.residual_variance(observed[:, None], optimal[None], phases[None])
    assert float((optimal @ observed).var()) == pytest.approx(true_variance, rel=0.01)
    assert float(estimate.mean()) == pytest.approx(true_variance, rel=0.01)


def test_mixture_equals_the_per_band_version(device):
    spectrum = plane_waves(RING, TALKERS, noise=0.3, dtype=torch.complex128)[0][:, BANDS]
    classes = torch.rand(3, 6, 120, dtype=torch.float64).softmax(0)
    ours = functional.spatial_mixture(spectrum.to(device), classes[:2].to(device), rounds=1, iterations=3)
    prior = (classes.mean(1) + classes.sum(1) / 65 + 2e-4).numpy()
    bands = [reference.angular_mixture(spectrum[:, f].numpy(), classes[:, f].numpy(), prior, 3) for f in range(6)]
    assert error_db(ours.cpu(), np.stack(bands, 1)[:2]) < -60


def test_mixture_sharpens_vague_masks(device):
    spectrum, sources, _ = (x.to(device) for x in plane_waves(RING, TALKERS, noise=0.05))
    truth = (sources != 0).float()
    masks = functional.spatial_mixture(spectrum, 0.35 + 0.25 * truth)
    assert (masks - truth)[:, 30:].abs().mean() < 0.05


def test_beamformer_passes_each_talker_at_its_level_and_blocks_the_other(device, dtype):
    spectrum, sources, steering = (x.to(device) for x in plane_waves(RING, TALKERS, dtype=dtype))
    masks = (sources != 0).to(dtype.to_real())
    outputs, noise_power = functional.beamform(spectrum, masks, steering)
    assert error_db(outputs[:, 40:], sources[:, 40:]) < -25
    assert error_db(functional.wiener_filter(outputs, noise_power, masks), outputs) < -25


def test_wiener_filter_removes_noise_and_keeps_its_floor():
    clean = torch.randn(1, 80, 100, dtype=torch.complex64) * 10 * (torch.arange(100) < 50)
    noisy = clean + torch.randn_like(clean)
    filtered = functional.wiener_filter(noisy, torch.ones(1, 80, 1), (clean != 0).float(), floor=0.2)
    assert error_db(filtered, clean) < error_db(noisy, clean) - 1.5
    assert (filtered.abs() >= 0.199 * noisy.abs()).all()


def test_the_solver_survives_a_matrix_that_it_cannot_factorise():
    matrices = torch.stack([2 * torch.eye(3), -torch.eye(3)]).cfloat()
    solutions = solve(factorise(matrices, 1e-9), torch.ones(2, 3, 1).cfloat())
    torch.testing.assert_close(solutions.real.flatten(), torch.tensor([0.5] * 3 + [0.0] * 3))
