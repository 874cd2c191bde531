"""The start of the mixture model: who speaks when, and each source's direct path."""

import pytest
import torch

from tests.helpers import RATE, RING, mixture, plane_waves
from torchsep import Separator
from torchsep.functional.clustering.simplex import simplex_shares
from torchsep.functional.clustering.spatial_mixture import direct_path_masks
from torchsep.functional.clustering.subsample import take_subsample
from torchsep.functional.localization.delays import delay_table, direct_paths
from torchsep.functional.support.linalg import unit_columns

DIRECTIONS = [(20.0, 0.0), (140.0, 10.0), (260.0, 0.0)]


def test_moments_fall_to_their_sources_in_turns_and_in_overlap():
    _, _, steering = plane_waves(RING, DIRECTIONS)
    speaking = torch.tensor([[1, 0, 0, 1, 0], [0, 1, 0, 1, 0], [0, 0, 1, 0, 0]]).repeat_interleave(80, -1)
    sources = torch.randn(3, 513, 400, dtype=torch.complex64) * torch.rand(3, 513, 400) ** 4 * speaking[:, None]
    spectrum = torch.einsum("fck,kft->cft", steering, sources) + 0.01 * torch.randn(6, 513, 400, dtype=torch.complex64)
    shares = simplex_shares(take_subsample(spectrum, RATE).points, 3).view(3, 5, 40).mean(-1)
    shares = shares[shares[:, :3].argmax(0)]
    assert (shares.diagonal() > 0.8).all() and (shares[:2, 3] > 0.3).all() and shares[2, 3] < 0.1


@pytest.mark.parametrize("channels", [2, 3, 4])
def test_as_many_sources_as_channels_each_get_a_corner(channels):
    speaking = torch.eye(channels).repeat_interleave(200, -1).unsqueeze(1)
    spectrum = torch.randn(channels, 513, 200 * channels, dtype=torch.complex64) * (speaking + 1e-3)
    spectrum *= torch.rand(spectrum.shape[1:]) ** 4
    shares = simplex_shares(take_subsample(spectrum, RATE).points, channels).view(channels, channels, -1).mean(-1)
    assert (shares.amax(0) > 0.8).all() and len(shares.argmax(0).unique()) == channels


def test_direct_paths_mend_the_bands_that_were_swapped():
    spectrum, sources, steering = plane_waves(RING, DIRECTIONS, noise=0.15)
    gains = torch.tensor([1, 0.5, 1, 1, 0.75, 1])
    subsample = take_subsample(spectrum * gains[:, None, None], RATE)
    true = steering[subsample.bands].permute(2, 0, 1) * gains
    swapped = torch.where(torch.arange(len(subsample.bands))[:, None] % 4 == 0, true.roll(1, 0), true)
    mended = direct_paths(swapped, torch.ones(swapped.shape[:2]), delay_table(subsample.frequencies_hz))
    assert (unit_columns(mended.mT).conj() * unit_columns(true.mT)).sum(-2).abs().min() > 0.95
    masks = direct_path_masks(
        subsample.points, torch.ones(3, *subsample.spectrum.shape[1:]) / 3, mended.transpose(0, 1), torch.ones(3)
    )
    heard = subsample.sample(sources).abs()
    assert (masks.argmax(0) == heard.argmax(0)).float().mean() > 0.9


def test_a_direct_path_follows_its_delay_without_jumps():
    hz, delays_s = torch.arange(125.0, 6000, 60), torch.linspace(1e-4, 1.4e-4, 81)  # over two steps of the table
    responses = torch.exp(2j * torch.pi * hz[:, None] * delays_s[:, None, None] * torch.tensor([0, 1]))
    paths = direct_paths(responses * torch.tensor([1, 0.8]), torch.ones(81, len(hz)), delay_table(hz))
    assert paths.diff(dim=0).abs().max() < 0.1 and (paths[..., 1] * responses[..., 1].conj()).angle().abs().max() < 0.2


@pytest.mark.parametrize("array", [RING, None], ids=["array", "none"])
def test_a_loop_has_the_talkers_of_its_clip(array):
    assert Separator(array, RATE, preset="fast")(mixture(3.0).repeat(1, 6)).num_sources == 2
