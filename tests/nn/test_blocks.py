import pytest
import torch
import torchaudio

from tests.helpers import RATE, RING, azimuth_error, mixture, scene, sdr
from torchsep import InputError, functional, nn
from torchsep.geometry.angles import to_angles

SPECTRUM = torch.ones(6, 33, 20, dtype=torch.complex64)


def test_blocks_compose_on_a_torchaudio_spectrogram(device):
    spectrum = torchaudio.transforms.Spectrogram(1024, hop_length=256, power=None)(mixture()).to(device)
    dry = nn.MCLP()(spectrum)
    directions = nn.MUSIC(RING, RATE).to(device)(dry, 2)
    frequencies_hz = torch.linspace(0, RATE / 2, 513, device=device)
    steering = functional.steering_vectors(RING.positions.to(directions), directions, frequencies_hz)
    sources = nn.PostFilter()(*nn.GeometricSeparation()(dry, steering))
    tracks = torchaudio.transforms.InverseSpectrogram(1024, hop_length=256)(sources.cpu(), 2 * RATE)
    assert azimuth_error(to_angles(directions)[0].sort()[0]) < 4
    assert sdr(tracks) > sdr(scene().mixture[:1]) + 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nn.MCLP()(SPECTRUM.abs()), "complex spectrum"),
        (lambda: nn.MCLP()(SPECTRUM, torch.ones(1, 33, 19)), "33 bands by 20 frames"),
        (lambda: nn.MCLP()(SPECTRUM, torch.ones(2, 33, 20)), "1 or 6 channels"),
        (lambda: nn.MCLP(delay=0), "delay must be above 0"),
        (lambda: nn.MCLP(halve_frames_from=-1), "halve_frames_from.*0 or more"),
        (lambda: nn.GeometricSeparation(momentum=1), "momentum"),
        (lambda: nn.MUSIC(RING, RATE)(SPECTRUM[:4], 1), "4 channels.*6 microphones"),
        (lambda: nn.MUSIC(RING, RATE, forgetting=1), "forgetting"),
        (lambda: nn.DirectionVoting(RING, RATE, band_hz=(9000, 9500)), "band_hz"),
        (lambda: nn.STFT(RATE, window_s=0.016), "twice the hop"),
        (lambda: nn.STFT(16), "4000 to 384000"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
