"""What can be shown of the CUDA path without a GPU. Fake tensors refuse mixed devices and any read of a value."""

from collections import Counter

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import RING
from torchsep import Dereverberator, Localizer, Separator
from torchsep.functional.support import band_blocks

SYNCHRONISING = {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "_local_scalar_dense", "nonzero", "equal"}


def can_fake_cuda():
    try:
        with FakeTensorMode():
            return torch.backends.cuda.is_built() and torch.empty(2).to("cuda").is_cuda
    except RuntimeError:
        return False


pytestmark = pytest.mark.skipif(not can_fake_cuda(), reason="needs a CUDA build of torch; 2.9 needs a driver too")


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts, self.devices = Counter(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.ndim:
            self.devices.add(result.device.type)
        self.counts[function.overloadpacket.__name__] += function.namespace == "aten"
        return result


def run(module, items=2, **arguments):
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        module = module.to("cuda")
        waveform = torch.empty(items, len(RING), module.sample_rate, device="cuda")
        lengths = torch.empty(items, dtype=torch.long, device="cuda")
        arguments = {name: torch.empty(shape, device="cuda") for name, shape in arguments.items()}
        with Operations() as operations:
            module(waveform, lengths, **arguments)
    assert operations.devices == {"cuda"}
    assert not SYNCHRONISING & operations.counts.keys()
    return operations.counts.total()


@pytest.mark.parametrize("preset", ["fast", "quality"])
def test_operations_do_not_grow_with_items_or_bands(preset):
    """Both rates have a top band, which takes operations of its own."""
    small = run(Separator(RING, 24000, 2, preset, check_input=False))
    assert run(Separator(RING, 48000, 2, preset, check_input=False), items=8) == small


def test_the_other_ways_in_stay_on_the_device():
    assert run(Dereverberator(16000, "fast", check_input=False))
    assert run(Separator(None, 16000, 2, check_input=False))
    assert run(Localizer(RING, 16000, 2, check_input=False))
    assert run(Separator(RING, 16000, 2, "fast", check_input=False), positions=(2, 6, 3))
    assert run(Separator(RING, 16000, None, "fast", check_input=False), azimuth_deg=(2, 1))
    assert run(Separator(None, 16000, check_input=False), activity=(2, 3, 50))


def test_numpy_input_goes_to_the_modules_device():
    with FakeTensorMode(allow_non_fake_inputs=True):
        dry = Dereverberator(16000, "fast", check_input=False).to("cuda")(np.zeros((2, 8000), np.float32))
    assert dry.device.type == "cuda"


def test_block_size_follows_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 300)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 100)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (1000, 9999))
    assert band_blocks.block_bytes(torch.device("cuda")) == 300


def test_the_driver_is_asked_for_free_memory_once_a_call(monkeypatch):
    asked = []
    monkeypatch.setattr(band_blocks, "free_bytes", lambda card: asked.append(card) or 2**34)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        dereverberator = Dereverberator(16000, "fast", check_input=False).to("cuda")
        waveform = torch.empty(2, 8000, device="cuda")
        with monkeypatch.context() as patch:
            patch.setattr(torch.cuda, "is_available", lambda: True)
            patch.setattr(torch.cuda, "is_bf16_supported", lambda *_: True)
            for _ in range(2):
                dereverberator(waveform)
    assert len(asked) == 2
