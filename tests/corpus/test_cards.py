"""How a run shares out GPUs and their memory, shown with pretended cards and meta tensors."""

import threading
import warnings
import weakref
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

from tests.helpers import FAST, RATE, RING, mixture, read_result, scene, sdr, write_audio
from tests.watching import Watching
from torchsep import Dereverberator, InputError, InputWarning, MicArray, Separator, process_files
from torchsep.corpus import hardware, job, worker
from torchsep.corpus.commands import Command
from torchsep.corpus.plan import BLOCK_SHARE, Footprint
from torchsep.functional.support.band_blocks import blocks_within
from torchsep.pipeline import windows
from torchsep.pipeline.base import Front
from torchsep.streaming.engine import Engine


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


@pytest.mark.parametrize(
    ("array", "talkers", "seconds"),
    [
        (MicArray.circular(2, 0.05), 8, 10),
        (MicArray.circular(8, 0.05), 2, 10),
        (MicArray(np.random.default_rng(0).uniform(-0.4, 0.4, (4, 3))), 2, 1),
        (RING, None, 10),
    ],
    ids=["many talkers", "many channels", "many directions", "dereverb"],
)
def test_a_batch_keeps_to_its_budget(array, talkers, seconds):
    budget, settings = 4 * 10**9, job.Settings("separate", "quality", array.positions.tolist(), num_sources=talkers)
    pipeline = Separator(array, RATE, talkers, check_input=False)
    if talkers is None:
        settings, pipeline = job.Settings("dereverb", "quality"), Dereverberator(RATE, check_input=False)
    items = Footprint.of(settings).most_items(budget, len(array), seconds, RATE)
    with blocks_within(round(BLOCK_SHARE * budget)):
        peak = peak_bytes(lambda: pipeline.to("meta")(torch.empty(items, len(array), seconds * RATE, device="meta")))
    assert 0.4 * budget < peak < budget


@pytest.fixture
def free_gb(monkeypatch):
    """Of each card. None for one on which no context can be made."""
    free = [16, 16]

    def free_bytes(card):
        if free[card.index] is None:
            raise RuntimeError("CUDA error: out of memory")
        return free[card.index] * 10**9

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: len(free))
    monkeypatch.setattr(hardware, "free_bytes", free_bytes)
    return free


def test_by_default_every_card_gets_a_worker(free_gb, monkeypatch):
    monkeypatch.setattr(hardware, "_host_bytes", lambda: 64 * 10**9)
    free_gb[:] = [80] * 4
    assert [hardware.default_workers(range(n), "auto") for n in (1, 3, 999)] == [1, 3, 4]
    assert hardware.default_workers(range(999), "cuda:2") == 1
    assert hardware.place_workers("cuda", 4, None) == ([f"cuda:{n}" for n in range(4)], hardware.GPU_BATCH_MB)


@pytest.mark.parametrize(("device", "card"), [("cuda:0", 0), ("cuda:2", 2), ("cuda", 1)])
def test_the_plans_of_the_workers_own_card_are_cleared(device, card, monkeypatch):
    plans = [Mock(size=hardware.MOST_PLANS + 1) for _ in range(3)]
    monkeypatch.setattr(type(torch.backends.cuda.cufft_plan_cache), "__getitem__", lambda _, index: plans[index])
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    hardware.tidy(device)
    assert [index for index, own in enumerate(plans) if own.clear.called] == [card]


def test_batches_follow_the_free_memory_in_coarse_steps(free_gb):
    sizes = []
    for free_gb[0] in (80, 16.2, 16, 4):
        sizes.append(hardware.place_workers("cuda", 1, None)[1])
        assert sizes[-1] < 800 * free_gb[0]
    assert sizes[0] > sizes[1] == sizes[2] > sizes[3] > 1000


def test_workers_share_a_cards_memory(free_gb):
    assert hardware.place_workers("cuda", 8, None) == (["cuda:0", "cuda:1"] * 4, 1500)
    with pytest.warns(InputWarning, match="--workers 7 with --batch-mb 1094"):
        assert hardware.place_workers("cuda:1", 16, 4000) == (["cuda:1"] * 7, 1094)


def test_full_cards_are_passed_over(free_gb, monkeypatch):
    monkeypatch.setattr(hardware, "fault_of", lambda card: None)
    free_gb[:] = [None, 16, 0.5, 16]
    assert hardware.choose_device("auto") == "cuda" and hardware.place_workers("cuda", 1, None)[0] == ["cuda:1"]
    assert set(hardware.place_workers("cuda", 4, None)[0]) == {"cuda:1", "cuda:3"}
    free_gb[:] = [None, 0.5]
    with pytest.warns(InputWarning, match="the CPU is used.*too little free memory"):
        assert hardware.choose_device("auto") == "cpu"


@pytest.mark.parametrize(
    ("operation", "error"),
    [
        ("ones", "CUDA error: no kernel image is available"),
        ("_fft_r2c", "cuFFT error: CUFFT_INTERNAL_ERROR"),
        ("bmm", "CUBLAS_STATUS_NOT_INITIALIZED"),
        ("linalg_cholesky_ex", "cusolver error: CUSOLVER_STATUS_NOT_INITIALIZED"),
        ("abs", "\n  nvrtc: error: failed to open libnvrtc-builtins.so\n  more"),
    ],
)
def test_a_card_on_which_a_library_fails_is_passed_over(operation, error, free_gb, monkeypatch):
    def fail(name, args):
        if name.split(".")[1] == operation:
            raise RuntimeError(error)
        return args

    fault_of = hardware.fault_of
    monkeypatch.setattr(hardware, "fault_of", lambda card: fault_of("cpu"))
    assert hardware.choose_device("auto") == "cuda"
    with Watching(fail):
        with pytest.warns(InputWarning, match=f"the CPU is used.*{error.split()[1]}" if " " in error else error):
            assert hardware.choose_device("auto") == "cpu"
        with pytest.raises(InputError, match=error.split()[0]):
            hardware.choose_device("cuda:1")


@pytest.mark.parametrize("error", [torch.OutOfMemoryError(), RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR")])
def test_a_long_file_is_tried_again_with_shorter_blocks(error, cli, tmp_path, monkeypatch):
    front = Front.__call__

    def scarce(stage, batch):
        if batch.waveform.shape[-1] > 3.5 * RATE:
            raise error
        return front(stage, batch)

    monkeypatch.setattr(Front, "__call__", scarce)
    monkeypatch.setattr(windows, "LONGEST_CLIP_S", 1)
    for name in ("LISTENING", "EXTRACTING"):
        monkeypatch.setattr(windows, name, windows.Cut(8, 0.5))
    write_audio(tmp_path / "talk.wav", mixture(4.0))
    assert "4 times shorter" in cli("separate", "talk.wav", *FAST, "-o", "out").err
    assert sdr(read_result("out/talk")[1], scene(4.0)) > 9


def test_tracking_holds_less_once_memory_has_run_out(cli, tmp_path, monkeypatch):
    step = Engine._step

    def scarce(engine, *arguments, **settings):
        if engine.history.frames * engine.frame_s > 8:
            raise torch.OutOfMemoryError
        return step(engine, *arguments, **settings)

    monkeypatch.setattr(Engine, "_step", scarce)
    write_audio(tmp_path / "talk.wav", mixture())
    assert "2 times shorter" in cli("separate", "talk.wav", *FAST, "--track", "-o", "out").err
    assert sdr(read_result("out/talk")[1]) > 5


def test_a_warning_that_is_not_ours_reaches_the_caller(recording, tmp_path, monkeypatch):
    run_batch = Command.run_batch
    monkeypatch.setattr(Command, "run_batch", lambda *x: warnings.warn("old", FutureWarning, 1) or run_batch(*x))
    with pytest.warns(FutureWarning, match="old"):
        (done,) = process_files(recording, tmp_path / "out", command="dereverb", preset="fast")
    assert done.status == "done" and not done.result["warnings"]


def test_many_side_threads_write_what_one_writes(tmp_path, monkeypatch):
    for index in range(12):
        write_audio(tmp_path / f"in/{index}.wav", mixture()[:2, 100 * index : 8000])
    process_files(tmp_path / "in", tmp_path / "one", command="dereverb", preset="fast")
    together, save = threading.Barrier(4, timeout=60), worker.save
    monkeypatch.setattr(worker, "side_thread_count", lambda device: 4)
    monkeypatch.setattr(worker, "save", lambda *arguments: (together.wait(), save(*arguments))[1])
    process_files(tmp_path / "in", tmp_path / "many", command="dereverb", preset="fast")
    for index in range(12):
        assert len({(tmp_path / f"{run}/{index}/dry.wav").read_bytes() for run in ("one", "many")}) == 1
