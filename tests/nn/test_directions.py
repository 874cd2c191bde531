import numpy as np
import pyroomacoustics
import pytest
import torch

from tests import reference
from tests.helpers import RATE, RING, azimuth_error, error_db, mixture, plane_waves
from torchsep import MicArray, functional, nn
from torchsep.functional.support.linalg import largest_first_eigenvectors
from torchsep.geometry.angles import to_angles, to_vectors

CUBE = MicArray(0.04 * torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * 3))
UPRIGHT = MicArray(RING.positions[:, [0, 2, 1]])
CASES = {
    "ring": (RING, [(61.3, 25), (203.7, 40)]),
    "across zero": (RING, [(359.6, 20)]),
    "line": (MicArray.linear(4, 0.04), [(47.2, 0), (111.6, 0)]),
    "line along y": (MicArray.load("playstation-eye"), [(150, 0)]),
    "pair": (MicArray.linear(2, 0.06), [(70, 0)]),
    "cube": (CUBE, [(20, -35), (250, 50)]),
    "upright": (UPRIGHT, [(60, -20), (130, 15)]),
    "wide": (MicArray.circular(8, 0.3), [(33, 55), (140, 30)]),
    "twenty microphones": (MicArray.circular(20, 0.08), [(100, 30)]),
}


def find(kind, array, spectrum, count):
    if kind == "voting":
        return nn.DirectionVoting(array, RATE).to(spectrum.device)(spectrum, count).directions
    return nn.MUSIC(array, RATE).to(spectrum.device)(spectrum, count)


@pytest.mark.parametrize("kind", ["music", "voting"])
@pytest.mark.parametrize("case", CASES)
def test_plane_waves_are_found_between_grid_points(kind, case, device, dtype):
    array, truth = CASES[case]
    spectrum = plane_waves(array, truth, frames=48, dtype=dtype)[0].to(device)
    found = sorted(torch.stack(to_angles(find(kind, array, spectrum, len(truth))), 1).tolist())
    np.testing.assert_allclose(found, truth, atol=0.7)


def test_a_flat_array_reports_above_and_a_line_its_cone():
    below = plane_waves(RING, [(80, -30)])[0]
    np.testing.assert_allclose(to_angles(find("voting", RING, below, 1)[0]), (80, 30), atol=0.5)
    line = MicArray.linear(4, 0.04)
    behind = plane_waves(line, [(315, 45)])[0]
    np.testing.assert_allclose(to_angles(find("voting", line, behind, 1)[0]), (60, 0), atol=0.5)


def test_doa_function_equals_the_per_frame_version(device):
    spectrum, _, steering = plane_waves(RING, [(40, 0), (100, 0), (220, 0)], 40, noise=0.2, dtype=torch.complex128)
    spectrum, steering = spectrum[:, 100:104], steering[100:104]
    spectrum = spectrum / spectrum.norm(dim=-1, keepdim=True)  # equal gains, which the block would otherwise restore
    projectors = functional.noise_projectors(spectrum.to(device), 2, forgetting=0.9)
    ours = functional.doa_function(projectors, steering.to(device)).cpu()
    assert error_db(ours[2:], reference.doa_function(spectrum.numpy(), steering.numpy(), 2, 0.9)[2:]) < -120


def test_doa_function_follows_a_talker_who_changes_place():
    spectrum = torch.cat([plane_waves(RING, [(azimuth, 0)], 30)[0] for azimuth in (50, 140)], -1)
    circle = to_vectors(torch.arange(360.0), torch.zeros(()))
    over_time = nn.MUSIC(RING, RATE, forgetting=0.7, band_hz=(1000, 3000)).doa_function(spectrum, 1, circle)
    assert over_time.argmax(-1)[[25, 55]].tolist() == [50, 140]


def test_music_agrees_with_pyroomacoustics():
    spectrum = nn.STFT(RATE)(mixture(t60_s=0.1, elevation=0.0))
    peer = pyroomacoustics.doa.NormMUSIC(RING.positions.T.numpy(), RATE, 1024, c=343, num_src=2, n_grid=360)
    peer.locate_sources(spectrum.numpy(), freq_range=[500, 4000])
    ours = to_angles(nn.MUSIC(RING, RATE, band_hz=(500, 4000))(spectrum, 2))[0]
    assert azimuth_error(ours.sort()[0], np.sort(np.degrees(peer.azimuth_recon))) < 1.5


def test_large_eigenproblems_run_in_double_precision(monkeypatch, device):
    seen, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: seen.append(matrix.dtype) or eigh(matrix))
    for size in (16, 17):
        vector = torch.nn.functional.normalize(torch.randn(4, size, 1, dtype=torch.complex64, device=device), dim=1)
        found = largest_first_eigenvectors(vector @ vector.mH)[..., :1]
        torch.testing.assert_close(found @ found.mH, vector @ vector.mH)
    assert seen == [torch.complex64, torch.complex128]
