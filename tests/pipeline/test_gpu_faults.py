"""What goes wrong only on a GPU, shown by emulation and with meta tensors."""

import weakref
from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.helpers import FAST, RATE, RING, mixture, read_result, sdr, write_audio
from torchsep import Dereverberator, InputError, InputWarning, MicArray, Separator, functional
from torchsep.corpus import hardware, job
from torchsep.corpus.batching import BLOCK_SHARE, BYTES_PER_SAMPLE
from torchsep.functional.support.band_blocks import blocks_within
from torchsep.streaming.engine import Engine


class Watching(TorchDispatchMode):
    """`before` may change an operation's arguments, and `after` sees its result."""

    def __init__(self, before=lambda name, args: args, after=lambda result: None):
        super().__init__()
        self.before, self.after = before, after

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.after(result := function(*self.before(str(function), args), **(kwargs or {})))
        return result


def with_tf32(name, args):
    if name.split(".")[1] not in ("mm", "bmm") or torch.backends.cuda.matmul.fp32_precision != "tf32":
        return args
    if args[0].dtype not in (torch.float32, torch.complex64):
        return args
    return [(x.resolve_conj().contiguous().view(torch.int32) & -(2**13)).view(x.dtype) for x in args]


@pytest.fixture
def tf32():
    torch.backends.fp32_precision = "tf32"
    yield
    torch.backends.fp32_precision = "none"


@pytest.mark.parametrize("preset", ["fast", "quality"])
def test_tf32_touches_no_gradient_of_ours_and_stays_on_for_the_network(preset, tf32):
    waveform, seen = mixture(0.7).requires_grad_(), []

    def gradient():
        (before := 1 * waveform).register_hook(lambda _: seen.append(torch.backends.cuda.matmul.fp32_precision))
        return torch.autograd.grad(Separator(RING, RATE, 2, preset)(before).sources.square().sum(), waveform)[0]

    with Watching(with_tf32):
        rounded = gradient()
        assert (torch.full((1, 1), 1.0001) @ torch.ones(1, 1)).item() == 1
    assert torch.cosine_similarity(rounded.flatten(), gradient().flatten(), 0) > 0.9999 and seen == ["tf32"] * 2


def test_the_global_precision_is_followed_again_afterwards(tf32):
    Dereverberator(RATE, "fast")(mixture(0.3))
    for precision in ("tf32", "ieee"):
        torch.backends.fp32_precision = precision
        assert torch.backends.cuda.matmul.fp32_precision == precision


def test_no_operation_raises_in_deterministic_mode_on_cuda():
    names = set()
    with Watching(lambda name, args: names.add(name) or args):
        Separator(RING, RATE, 2)(mixture(1.0))
    assert "aten.sort.stable" in names and not {"aten.median.dim", "aten.nanmedian.dim", "aten.put_.default"} & names


def test_eigh_gets_batches_that_cusolver_takes():
    sizes = []
    spectrum = torch.empty(8, 4, 384, 16, dtype=torch.complex64, device="meta")
    with Watching(lambda name, args: ("eigh" in name and sizes.append(len(args[0]))) or args):
        functional.noise_projectors(spectrum, 2, forgetting=0.95)
    assert sum(sizes) == 8 * 384 * 16 and max(sizes) < 16000


def peak_bytes(function):
    alive, peak = {}, [0]

    def note(result):
        for storage in (x.untyped_storage() for x in tree_leaves(result) if isinstance(x, torch.Tensor)):
            if id(storage) not in alive:
                alive[id(storage)] = storage.nbytes()
                weakref.finalize(storage, alive.pop, id(storage))
        peak[0] = max(peak[0], sum(alive.values()))

    with Watching(after=note), torch.no_grad():
        function()
    return peak[0]


@pytest.mark.parametrize(("channels", "talkers"), [(2, 2), (8, 4)])
def test_a_batch_keeps_to_its_budget(channels, talkers):
    budget = hardware.GPU_BATCH_MB * 10**6
    items = budget // (BYTES_PER_SAMPLE * channels * 10 * RATE)
    separator = Separator(MicArray.circular(channels, 0.05), RATE, talkers, check_input=False).to("meta")
    with blocks_within(round(BLOCK_SHARE * budget)):
        peak = peak_bytes(lambda: separator(torch.empty(items, channels, 10 * RATE, device="meta")))
    assert 0.3 * budget < peak < budget


@pytest.fixture
def cards(monkeypatch):
    """Two GPUs of 16 GB."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(total_memory=16 * 10**9))


def test_workers_share_a_cards_memory(cards):
    assert hardware.share_memory("cuda", 2, None) == (2, 4000) and hardware.share_memory("cuda", 8, None) == (8, 2500)
    with pytest.warns(InputWarning, match="--workers 7 with --batch-mb 1128"):
        assert hardware.share_memory("cuda:1", 16, 4000) == (7, 1128)


def test_a_card_that_torch_has_no_kernels_for_is_passed_over(cards, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    monkeypatch.setattr(torch, "ones", fail)
    with pytest.warns(InputWarning, match="the CPU is used.*no kernel image"):
        assert hardware.choose_device("auto") == "cpu"
    with pytest.raises(InputError, match="no kernel image"):
        hardware.choose_device("cuda:1")


def test_a_long_file_is_tried_again_with_shorter_blocks(cli, tmp_path, monkeypatch):
    step = Engine._step

    def scarce(engine, *arguments, **settings):
        if engine.schedule.block_s > 5:
            raise torch.OutOfMemoryError
        return step(engine, *arguments, **settings)

    monkeypatch.setattr(Engine, "_step", scarce)
    monkeypatch.setattr(job, "LONG_S", 1)
    write_audio(tmp_path / "talk.wav", mixture())
    assert "4 times shorter" in cli("separate", "talk.wav", *FAST, "-o", "out").err
    assert sdr(read_result("out/talk")[1]) > 9
