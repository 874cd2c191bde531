"""A batch's faulty items are repaired together, and each comes out as it does alone."""

import warnings
from functools import cache, partial

import pytest
import torch

from benchmarks.counting import count
from tests.faults import changed, two_devices
from tests.helpers import EXACT_DB, RATE, RING, error_db, exact_mixture, mixture
from tests.pretend_cuda import CUDA, PretendCuda, moved
from torchsep import InputError, InputWarning, Separator, collate
from torchsep.pipeline import inspection
from torchsep.pipeline.entry import enter
from torchsep.pipeline.front import restore

FAULTS = {
    "are clipped": lambda x: x[:, :30001].clamp(-0.15, 0.15),
    "wrapped round": lambda x: (1.7 * x[:, :40000] + 1) % 2 - 1,
    "channel 2 failed": lambda x: changed(x[:, :90000], "dies"),
    "channel 0 went to 2": lambda x: changed(x, "turns"),
    "skipped 64.0 ms": lambda x: changed(x[:, :85000], "skips"),
    "ms early": lambda x: two_devices(x, -0.05, 0)[:, :50077],
    "ppm slow": lambda x: two_devices(x, 0.2, -120)[:, :70000],
    "": lambda x: x[:, :RATE],
}


@cache
def items():
    return [damaged(mixture(6.0)) for damaged in FAULTS.values()]


def prepared(*given, pipeline=None):
    """The spectra, what they give back as waveforms, and the warnings."""
    pipeline = pipeline or Separator(RING, RATE, 2, "fast", mclp=None)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = pipeline.prepare(enter(*given, None, check_values=True))
        pipeline.warn_of(result.findings)
    references = torch.arange(6).expand(*given[0].shape[:-2], -1)
    restored = restore(result.spectra.dry, pipeline.stft, result, references)
    return result.spectra, restored, [str(w.message) for w in said]


def test_each_item_gives_what_it_gives_alone():
    batch, lengths = collate(items())
    batch[0, :, lengths[0] :] = torch.nan
    spectra, restored, said = prepared(batch.view(2, 4, 6, -1), lengths.view(2, 4))
    for index, (fault, item) in enumerate(zip(FAULTS, items(), strict=True)):
        at, (own, own_restored, own_said) = divmod(index, 4), prepared(item, None)
        place, frames = f"item {at[0]}, {at[1]}: ", own.dry.shape[-1]
        assert [text for text in said if text.startswith(place)] == [place + text for text in own_said]
        assert fault in own_said[0] if fault else not own_said
        assert error_db(spectra.dry[at][..., :frames], own.dry) < -60 and not spectra.dry[at][..., frames:].any()
        assert error_db(restored[at][:, : item.shape[-1]], own_restored) < -60
        assert not restored[at][:, item.shape[-1] :].any()
        for together, alone in ((spectra.whole, own.whole), (spectra.intact, own.intact)):
            assert (together[at][:frames] == (True if alone is None else alone)).all()


def test_more_faulty_items_launch_and_read_no_more():
    batch, lengths = collate([item[:, : 4 * RATE] for item in items()] * 2)
    pipeline = Separator(RING, RATE, 2, "fast", mclp=None)
    few, many = (count(lambda x: prepared(x, lengths[: len(x)], pipeline=pipeline), batch[:n]) for n in (8, 16))
    assert many.operations < 1.1 * few.operations and many.reads == few.reads  # one item alone is spared some copies


def test_only_the_items_with_a_fault_are_repaired(monkeypatch):
    short, early, healthy = items()[-1].double(), items()[5].double(), exact_mixture(4.0)
    (batch, lengths), repaired = collate([short, early, healthy]), []
    repair = inspection.Inspection.repair
    monkeypatch.setattr(inspection.Inspection, "repair", lambda *x: repaired.append(x[2].tolist()) or repair(*x))
    separator = Separator(None, RATE, 2, "fast")
    with pytest.warns(InputWarning, match="channels 3, 4, 5 are out of step"):
        together = separator(batch, lengths).sources
        assert repaired == [[50077 + 752]]  # with the delay that anchors it
        assert error_db(together[1, :, :50077], separator(early).sources) < EXACT_DB
    assert error_db(together[2], separator(healthy).sources) < EXACT_DB


def test_a_loops_equal_peaks_are_no_reason_to_look_for_other_faults(monkeypatch):
    looked, overload = [], inspection.repair_overload
    monkeypatch.setattr(inspection, "repair_overload", lambda *given: looked.append(True) or overload(*given))
    monkeypatch.delattr(inspection, "find_offsets")
    assert not prepared(mixture(4.0)[:, RATE : RATE + 4000].repeat(1, 10), None)[2] and looked


def test_an_item_is_judged_by_its_own_positions():
    """A delay of 5 ms is the sound's own only in a wide array."""
    wide, late = type(RING)(20 * RING.positions, allow_wide=True), two_devices(mixture(3.0), 0.005, 0)
    separate = partial(Separator(wide, RATE, 2, "fast"), positions=torch.stack([wide.positions, RING.positions]))
    with pytest.warns(InputWarning) as said:
        separate(torch.stack([late, late]))
    assert [str(w.message)[:7] for w in said if "out of step" in str(w.message)] == ["item 1:"]


def test_gradients_pass_through_every_repair():
    batch, lengths = collate([item[:, : 4 * RATE] for item in items()])
    restored = prepared(batch.requires_grad_(), lengths)[1]
    (gradient,) = torch.autograd.grad(restored.square().sum(), batch)
    assert gradient.isfinite().all() and gradient.flatten(1).any(1).all()


def test_a_bad_sample_is_named_by_its_item_in_the_whole_batch():
    batch, lengths = collate(items()[::-1][:3])
    batch[2, 4, 9] = torch.inf
    with pytest.raises(InputError, match="item 2, channel 4, sample 9"):
        prepared(batch, lengths)


def test_the_default_call_mixes_no_devices_whatever_it_repairs():
    batch, lengths = collate([item[:, : 4 * RATE] for item in items()[:-1]])
    with PretendCuda(), torch.no_grad(), pytest.warns(InputWarning) as said:
        with pytest.raises(AssertionError, match="mixes devices"):
            batch.to(CUDA) + batch
        assert moved(Separator(None, RATE, preset="fast"))(batch.to(CUDA), lengths).sources.device == CUDA
    assert all(any(fault in str(w.message) for w in said) for fault in FAULTS)
