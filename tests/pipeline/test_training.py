import copy
import pickle

import pytest
import torch
from torch.utils.data import DataLoader

from tests.helpers import EXACT_DB, RATE, RING, azimuth_error, error_db, exact_mixture, mixture, scene, sdr
from torchsep import Dereverberator, InputError, MicArray, Separator, collate, nn
from torchsep.functional.clustering import simplex
from torchsep.pipeline import search

TRIANGLE = MicArray.circular(3, 0.1)


def test_a_padded_item_gives_what_it_gives_alone(preset, device):
    three = exact_mixture(3.0, (20.0, 140.0, 260.0))
    items = [exact_mixture()[:, :14001], 1e4 * three[:, :30000], torch.zeros(6, 900).double()]
    batch, lengths = collate(items)
    batch[0, :, 14001:] = torch.nan
    separator, dereverberator = Separator(RING, RATE, 2, preset).to(device), Dereverberator(RATE, preset)
    together, dry = separator(batch.to(device), lengths), dereverberator(batch.to(device), lengths)
    alone = separator(items[0].to(device))
    assert error_db(together.sources[0, :, :14001], alone.sources) < EXACT_DB
    assert error_db(dry[0, :, :14001], dereverberator(items[0].to(device))) < EXACT_DB
    torch.testing.assert_close(together.azimuth_deg[0], alone.azimuth_deg, atol=0.1, rtol=0)
    assert not together.sources[0, :, 14001:].any() and not together.sources[2].any()


@pytest.mark.parametrize("argument", ["waveform", "weights", "masks"])
def test_gradcheck(argument, preset, device):
    if argument == "masks" and preset == "paper":
        pytest.skip("the paper's system has no masks")
    blocks = {"stft": nn.STFT(8000, window_s=0.008, hop_s=0.002), "mclp": nn.MCLP(taps=2, grouped=preset != "paper")}
    separator = Separator(TRIANGLE, 8000, 2, preset, check_input=False, **blocks).to(device).double()
    waveform = mixture(0.3, array=TRIANGLE, sample_rate=8000)[:, 800:1600].to(device).double()
    points = separator.stft(waveform).shape[-2:]
    start = {"waveform": waveform, "weights": 0.5 + torch.rand(1, *points), "masks": torch.rand(2, *points)}[argument]

    def separate(value):
        return separator(**{"waveform": waveform, argument: value}, azimuth_deg=[60, 200], elevation_deg=10).sources

    value = start.to(waveform).requires_grad_()
    assert torch.autograd.grad(separate(value).square().sum(), value)[0].any()
    assert torch.autograd.gradcheck(separate, value, eps=1e-8, atol=1e-6, fast_mode=True)


def test_gradients_are_finite_on_silence_and_rank_deficient_input(preset, device):
    speech = mixture()[:, :8000]
    tone = torch.sin(torch.arange(8000) / 5).expand(6, -1)
    half_silent, dead = speech * (torch.arange(8000) > 4000), speech * (torch.arange(6)[:, None] > 0)
    batch = torch.stack([speech, 0 * speech, 0 * speech + 1, speech[:1].expand(6, -1), tone, half_silent, dead])
    batch = batch.to(device).requires_grad_()
    blocks = {"mclp": nn.MCLP(grouped=False, threshold=0.05)} if preset == "paper" else {}
    sources = Separator(RING, RATE, 2, preset, check_input=False, **blocks).to(device)(batch).sources
    (sources - 0.1).square().sum().backward()
    assert batch.grad.isfinite().all() and batch.grad[0].any()


def test_each_item_may_have_its_own_array_and_count(preset):
    turned = MicArray(RING.positions[[2, 0, 5, 1, 3, 4]] * torch.tensor([0.9, 0.7, 1]))
    arrays, counts = (RING, turned, RING), [2, 2, 1]
    batch = torch.stack([exact_mixture(array=array) for array in arrays])
    blocks = {"mclp": nn.MCLP(grouped=False)} if preset == "paper" else {}
    positions = torch.stack([array.positions + 3 for array in arrays])
    separator = Separator(RING, RATE, 2, preset, **blocks)
    together = separator(batch, positions=positions, num_sources=counts)
    assert together.num_sources.tolist() == counts and not together.sources[2, 1].any()
    assert azimuth_error(together.azimuth_deg[1]) < 6 and separator.positions.ndim == 2
    assert error_db(together.sources[0], separator(batch[0]).sources) < EXACT_DB
    alone = Separator(turned, RATE, 2, preset, **blocks)(batch[1]).sources
    assert sdr(together.sources[1], scene(array=turned)) > sdr(alone, scene(array=turned)) - 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"positions": torch.zeros(6, 2)}, "microphone, 3"),
        ({"positions": 1000 * RING.positions}, "in metres"),
        ({"num_sources": 3}, "0 to 2"),
        ({"num_sources": [1, 2]}, "of the shape"),
        ({"num_sources": 1, "azimuth_deg": 60}, "give one of them"),
    ],
)
def test_bad_settings_for_an_item_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Separator(RING, RATE, 2, "fast")(mixture(), **arguments)


def true_masks(separator):
    dry = separator.stft(torch.from_numpy(scene().references)).abs().square()
    return dry / (dry.sum(0) + 1e-6)


def test_a_networks_masks_drive_the_beamformer():
    separator = Separator(RING, RATE, 2, "fast")
    masks = true_masks(separator)
    right, swapped = (separator(mixture(), masks=m).sources[:1] for m in (masks, masks.flip(0)))
    first = scene(2.0, (60.0,))
    assert sdr(right, first) > 8 and sdr(swapped, first) < 0


def test_backward_keeps_a_bounded_multiple_of_the_input():
    waveform, kept = mixture().requires_grad_(), {}

    def keep(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    for iterations in (2, 20):
        kept.clear()
        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            result = Separator(RING, RATE, 2, "fast", mclp=nn.MCLP(iterations=iterations))(waveform)
        assert result.sources.requires_grad and sum(kept.values()) < 150 * waveform.nbytes


def test_modules_survive_copying_and_casting():
    separator = Separator(RING, RATE, 2)
    expected = separator(mixture()).sources
    restored = Separator(RING, RATE, 2)
    restored.load_state_dict(separator.state_dict())
    assert not separator.state_dict()
    for same in (restored, pickle.loads(pickle.dumps(separator)), copy.deepcopy(separator).to("cpu").eval()):
        assert torch.equal(same(mixture()).sources, expected)
    masks = true_masks(separator)  # so that no near tie in the search can part the precisions
    expected = separator(mixture(), masks=masks).sources
    double = copy.deepcopy(separator).double()(exact_mixture(), masks=masks.double()).sources
    assert double.dtype == torch.float64 and error_db(double, expected) < -40
    assert sdr(separator.half()(mixture().half(), masks=masks).sources) > sdr(expected) - 0.3


def test_global_settings_neither_matter_nor_change(device):
    separator, waveform = Separator(RING, RATE, 2).to(device), mixture().to(device)
    state, expected = torch.get_rng_state(), separator(waveform).sources
    with torch.autocast(device, torch.bfloat16):
        assert torch.equal(separator(waveform).sources, expected)
    torch.set_float32_matmul_precision("medium")
    try:
        assert torch.equal(separator(waveform).sources, expected)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert torch.equal(torch.get_rng_state(), state)


def test_a_compiled_model_gives_the_same_result():
    separator = Separator(RING, RATE, 2, "fast")

    def model(waveform):
        return separator(2 * waveform).sources.tanh()

    torch.testing.assert_close(torch.compile(model, backend="aot_eager")(mixture()), model(mixture()))


def test_an_exported_separator_gives_the_same_result(monkeypatch):
    # Further steps repeat the same operations, and tracing is slow.
    monkeypatch.setattr(search, "FIRST_STEPS", 1)
    monkeypatch.setattr(search, "RESTART_STEPS", (2,))  # a second step weights the points anew
    monkeypatch.setattr(simplex, "POWER_STEPS", 1)
    separator, waveform = Separator(None, RATE, 2, "fast", check_input=False), mixture(0.5)[:2]
    exported = torch.export.export(separator, (waveform,)).module()
    assert error_db(exported(waveform)[0], separator(waveform).sources) < -60


class Separated(torch.utils.data.Dataset):
    separator = Separator(RING, RATE, 2, "fast")

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return self.separator(exact_mixture()[:, : 8000 + 1000 * index]).sources


def test_runs_in_dataloader_workers():
    loader = DataLoader(Separated(), batch_size=2, num_workers=1, collate_fn=collate, multiprocessing_context="fork")
    ((batch, lengths),) = loader
    assert lengths.tolist() == [8000, 9000]
    assert error_db(batch[1], Separated()[1]) < EXACT_DB


@pytest.mark.parametrize("item", [(torch.ones(2, 5), 7), {"audio": torch.ones(2, 5)}, (torch.ones(2, 5), "text")])
def test_collate_says_that_it_takes_waveforms(item):
    with pytest.raises(InputError, match="pick the waveform"):
        collate([item, item])


def test_tracks_made_without_gradients_can_feed_a_network_that_learns():
    with torch.no_grad():
        sources = Separator(RING, RATE, 2, "fast")(mixture()).sources
    weight = torch.ones((), requires_grad=True)
    (weight * sources).square().sum().backward()
    assert weight.grad > 0
