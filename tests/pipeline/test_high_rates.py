"""Above 8 kHz the tracks get one beam and no prediction, and keep their level all the same."""

import pytest
import torch

from benchmarks.counting import count
from tests.helpers import AZIMUTHS, EXACT_DB, RING, azimuth_error, error_db, mixture, scene, sdr
from torchsep import Separator, collate, nn
from torchsep.pipeline.bands import voice_bands

HIGH = 48000


def top_db(tracks, rate=HIGH):
    spectrum, hz = torch.fft.rfft(tracks), torch.fft.rfftfreq(tracks.shape[-1], 1 / rate)
    return 20 * spectrum[..., (hz > 8000) & (hz < 20000)].norm(dim=-1).log10()


def in_full(rate, preset):
    """With a block passed, every band is treated. The mixture model is left out, as it swaps voices up there."""
    return Separator(RING, rate, 2, preset, mixture=None)


@pytest.mark.parametrize("rate", [8000, 16000, 16010, 22050, 32000, 44100, 48000, 96000])
@pytest.mark.parametrize("step", [1, 2])
def test_the_chosen_bands_keep_their_frequencies(rate, step):
    bands, every_hz = voice_bands(rate, step), torch.linspace(0, rate / 2, nn.STFT(rate).window_length // 2 + 1)
    chosen_hz = bands.of(every_hz.unsqueeze(-1)).squeeze(-1)
    assert torch.allclose(chosen_hz, torch.linspace(0, bands.sample_rate / 2, len(chosen_hz)), atol=0.5)
    assert chosen_hz[-1] == pytest.approx(min(rate / 2, 8000), abs=20)


@pytest.mark.parametrize("rate", [44100, HIGH])
@pytest.mark.parametrize("preset", ["fast", "quality"])
@pytest.mark.parametrize("is_long", [False, True])
def test_the_top_band_is_as_loud_as_with_the_full_treatment(rate, preset, is_long, request):
    if is_long:
        request.getfixturevalue("in_blocks")
    talk = scene(4.0, sample_rate=rate)
    result, full = (one(talk.mixture) for one in (Separator(RING, rate, 2, preset), in_full(rate, preset)))
    assert azimuth_error(result.azimuth_deg, AZIMUTHS) < 5 and sdr(result.sources, talk) > sdr(full.sources, talk) - 1.5
    for kind in ("sources", "linear_sources"):
        assert (top_db(getattr(result, kind), rate) - top_db(getattr(full, kind), rate)).abs().max() < 2


def test_a_high_rate_adds_little_arithmetic():
    low, high = (
        count(Separator(RING, rate, 2), mixture(3.0, sample_rate=rate)[None]).gigaflops for rate in (16000, HIGH)
    )
    assert high < 1.2 * low


def test_a_block_of_the_users_own_sees_every_band():
    seen = []
    Separator(RING, HIGH, 2, mixture=lambda spectrum, masks: seen.append(spectrum.shape[-2]) or masks)(
        mixture(sample_rate=HIGH)
    )
    assert seen == [1537]


def test_padding_changes_nothing_and_gradients_are_finite():
    separator, waveform = Separator(RING, HIGH, 2, "fast"), mixture(sample_rate=HIGH).double()
    batch, lengths = collate([waveform, waveform[:, :70000], 0 * waveform])
    sources = separator(batch.requires_grad_(), lengths).sources
    assert error_db(sources[1, :, :70000].detach(), separator(waveform[:, :70000]).sources) < EXACT_DB / 2
    (gradient,) = torch.autograd.grad(sources.square().sum(), batch)
    assert gradient.isfinite().all() and gradient[0].any()
