"""What a GPU would launch and wait for. These are counts, and so do not depend on the machine's speed."""

import pytest
import torch

from benchmarks.counting import count
from tests.helpers import EXACT_DB, RATE, RING, error_db, exact_mixture, mixture
from torchsep import Dereverberator, InputError, InputWarning, Separator, collate
from torchsep.functional.support import band_blocks

MOST_READS = 12


def clips(items):
    scenes = mixture(4.0), mixture(3.0, (20.0, 140.0, 260.0)), mixture(3.0, (60.0,))
    return torch.stack([scenes[item % 3][:, : 3 * RATE] for item in range(items)])


@pytest.mark.parametrize("preset", ["fast", "quality"])
def test_the_default_call_does_no_work_item_by_item(preset):
    one, many = (
        count(Separator(RING, RATE, preset=preset), clips(items)) for items in (1, 16 if preset == "fast" else 4)
    )
    assert many.operations <= 1.25 * one.operations
    assert 0 < one.reads <= many.reads <= MOST_READS


def test_padding_and_dead_channels_add_no_work_for_each_item():
    batch, lengths = clips(6), torch.tensor([3 * RATE, 2 * RATE, 900] * 2)
    batch[:, 0] = 0
    for module in (Separator(RING, RATE, preset="fast"), Dereverberator(RATE, "fast")):
        with pytest.warns(InputWarning, match="channel 0 is dead"):
            few, many = (count(lambda x, module=module: module(x, lengths[: len(x)]), batch[:n]) for n in (3, 6))
        assert few[:2] == many[:2] and many.reads <= MOST_READS


def test_clipped_items_are_repaired_together():
    batch, separator = clips(6).clamp(-0.4, 0.4), Separator(RING, RATE, preset="fast")
    with pytest.warns(InputWarning, match="are clipped"):
        few, many = (count(separator, batch[:items]) for items in (3, 6))
    assert few[:2] == many[:2]


def test_an_overloaded_item_gives_what_it_gives_alone():
    clean, separator = exact_mixture(3.0), Separator(RING, RATE, 2, "fast")
    items = [clean[:, :30001].clamp(-0.15, 0.15), clean, (1.3 * clean[:, :40000] + 1) % 2 - 1, clean.clamp(-0.5, 0.5)]
    batch, lengths = collate(items)
    batch[0, :, 30001:] = torch.nan
    with pytest.warns(InputWarning) as said:
        together = separator(batch.view(2, 2, 6, -1), lengths.view(2, 2)).sources.flatten(0, 1)
    with pytest.warns(InputWarning) as said_alone:
        for item, tracks in zip(items, together, strict=True):
            assert error_db(tracks[:, : item.shape[-1]], separator(item).sources) < EXACT_DB
    places = "item 0, 0", "item 1, 0", "item 1, 1"
    assert [str(w.message) for w in said] == [f"{at}: {w.message}" for at, w in zip(places, said_alone, strict=True)]
    assert "wrapped round" in str(said[1].message)


def test_without_checks_nothing_is_read():
    assert count(Separator(RING, RATE, 2, "fast", check_input=False), clips(2)).reads == 0


def test_tables_from_inference_mode_serve_a_later_backward_pass():
    separator, waveform = Separator(RING, 11025, 2, "fast"), mixture(1.0)
    with torch.inference_mode():
        separator(waveform)
    assert torch.autograd.grad(separator(waveform.requires_grad_()).sources.square().sum(), waveform)[0].any()


@pytest.mark.parametrize("array", [RING, None], ids=["array", "none"])
def test_groups_give_what_one_batch_gives(array, monkeypatch):
    batch, lengths = clips(4)[[1, 0, 2, 2]].double().view(2, 2, 6, -1), torch.tensor([[3, 2], [3, 1]]) * RATE
    batch[1, 0, 4] = 0
    separator, results = Separator(array, RATE, preset="fast"), []
    for most_bytes in (2**30, 10 * 2**20):
        monkeypatch.setattr(band_blocks, "CPU_BLOCK_BYTES", most_bytes)
        with pytest.warns(InputWarning, match="item 1, 0: channel 4 is dead"):
            results.append(separator(batch, lengths))
    whole, grouped = results
    assert whole.num_sources.tolist() == grouped.num_sources.tolist() == [[3, 2], [1, 1]]
    assert error_db(grouped.sources, whole.sources) < EXACT_DB
    for name in ("azimuth_deg", "confidence", "reference_channel"):
        torch.testing.assert_close(getattr(grouped, name), getattr(whole, name), atol=0.1, rtol=0, equal_nan=True)
    batch[1, 1, 2, 7] = torch.nan
    with pytest.raises(InputError, match="item 1, 1, channel 2, sample 7"):
        separator(batch, lengths)
