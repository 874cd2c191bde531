"""Blocks that follow `torchsep.nn.protocols`, and nothing more, work wherever a preset's do."""

from collections import Counter
from functools import partial

import pytest
import torch

from tests.helpers import RATE, RING, error_db, mixture, read_result, scene, sdr, write_audio
from torchsep import InputError, Separator, nn, process_files


class PlainSTFT(torch.nn.Module):
    """With a square-root Hann window, by torch's own transform."""

    window_length, hop_length = 1024, 256

    def forward(self, waveform):
        padded = torch.nn.functional.pad(waveform, (256, 256 + -waveform.shape[-1] % 256))
        spectrum = torch.stft(
            padded.flatten(0, -2), 1024, 256, window=self.window, pad_mode="constant", return_complex=True
        )
        return spectrum.unflatten(0, waveform.shape[:-1])

    def inverse(self, spectrum, length):
        samples = torch.istft(spectrum.flatten(0, -3), 1024, 256, window=self.window)
        return samples[:, 256 : 256 + length].unflatten(0, spectrum.shape[:-2])

    @property
    def window(self):
        return torch.hann_window(1024).sqrt() / 32


def own_blocks(calls):
    """Functions with the protocols' arguments and no others."""
    stock = Separator(RING, RATE)
    music = nn.MUSIC(RING, RATE)
    blocks = {
        "mclp": lambda spectrum, weights=None: stock.mclp(spectrum, weights),
        "voting": lambda spectrum, count, azimuth_deg: tuple(stock.voting(spectrum, count, azimuth_deg)),
        "music": lambda spectrum, count, present: music(spectrum, count, present),
        "separation": lambda spectrum, steering: stock.separation(spectrum, steering),
        "post_filter": lambda sources, variance: stock.post_filter(sources, variance),
        "mixture": lambda spectrum, masks: stock.mixture(spectrum, masks),
        "beamformer": lambda x, masks, steering, power=None, *, activity=None: stock.beamformer(
            x, masks, steering, power, activity=activity
        ),
        "prediction": lambda spectrum, tracks, power, activity: stock.prediction(spectrum, tracks, power, activity),
        "wiener_filter": lambda sources, noise_power, masks: stock.wiener_filter(sources, noise_power, masks),
    }

    def counted(name, *arguments, **keywords):
        calls[name] += 1
        return blocks[name](*arguments, **keywords)

    return {name: partial(counted, name) for name in blocks}


@pytest.mark.parametrize("way", ["clip", "clipped", "long", "turns", "tracked"])
def test_every_block_is_called_and_the_talkers_come_out(way, request, tmp_path):
    calls, waveform, options = Counter(), mixture(6.0), {"track": way == "tracked"}
    blocks = own_blocks(calls)
    if way in ("long", "turns"):
        request.getfixturevalue("in_blocks")
    if way == "turns":
        lines = (f"SPEAKER talk 1 {start} 5 <NA> <NA> {who} <NA> <NA>\n" for who, start in (("a", 0), ("b", 1)))
        (tmp_path / "talk.rttm").write_text("".join(lines))
        options["turns"] = tmp_path / "talk.rttm"
    if way == "clipped":
        waveform = waveform.clamp(-0.5 * waveform.max(), 0.5 * waveform.max())
    if way == "tracked":
        waveform = waveform[:, : 3 * RATE]
    path, done = write_audio(tmp_path / "talk.wav", waveform), []
    process_files(
        path, tmp_path / "out", array=RING, blocks={"stft": PlainSTFT(), **blocks}, on_result=done.append, **options
    )
    assert done[0].status == "done", done[0].error
    unused = {"voting", "music", "separation", "post_filter"} if way == "turns" else set()
    assert set(calls) == set(blocks) - unused
    tracks = read_result(tmp_path / "out/talk")[1]
    assert len(tracks) == 2 and tracks.any(-1).all()
    if way in ("clip", "clipped", "long"):
        assert sdr(tracks, scene(6.0)) > 8


@pytest.mark.parametrize("name", ["mclp", "separation", "beamformer", "prediction"])
@pytest.mark.parametrize("how", ["subclass", "hook"])
def test_a_changed_stock_block_is_never_bypassed(name, how, in_blocks, tmp_path):
    block, calls = getattr(Separator(RING, RATE), name), []
    if how == "hook":
        block.register_forward_hook(lambda *_: calls.append(1))
    else:

        class Own(type(block)):
            def forward(self, *arguments, **keywords):
                assert keywords.keys() <= {"activity"}
                calls.append(1)
                return super().forward(*arguments, **keywords)

        block.__class__ = Own
    Separator(RING, RATE, **{name: block})(mixture())
    in_a_clip = len(calls)
    (done,) = process_files(
        write_audio(tmp_path / "a.wav", mixture()), tmp_path / "out", array=RING, blocks={name: block}
    )
    assert done.status == "done" and 0 < in_a_clip < len(calls)


def test_a_passed_copy_of_a_presets_block_changes_nothing():
    blocks = {name: getattr(Separator(RING, RATE), name) for name in ("mclp", "beamformer", "prediction", "mixture")}
    assert torch.equal(Separator(RING, RATE, **blocks)(mixture()).sources, Separator(RING, RATE)(mixture()).sources)


def test_a_block_that_returns_the_wrong_thing_is_named():
    with pytest.raises(InputError, match=r"'beamformer' must return 2 tensors, the first of the shape \(2, 513, 132\)"):
        Separator(RING, RATE, 2, "fast", beamformer=lambda spectrum, masks, *_: masks * spectrum[0])(mixture())
    with pytest.raises(InputError, match="'mixture' must be a module or a function"):
        Separator(RING, RATE, mixture=nn.SpatialMixture)


class Masking(torch.nn.Module):
    def __init__(self, exponent):
        super().__init__()
        self.exponent, self.scale = exponent, torch.nn.Parameter(torch.ones(()))

    def forward(self, sources, noise_power, masks):
        return self.scale * sources * masks**self.exponent


def test_a_rerun_knows_a_block_by_its_settings_and_weights(recording, tmp_path):
    def run(block, **options):
        done = []
        blocks = None if block is None else {"wiener_filter": block}
        process_files(recording, tmp_path / "out", preset="fast", blocks=blocks, on_result=done.append, **options)
        return done[0]

    trained = Masking(0.5)
    trained.scale.data *= 2
    assert [run(Masking(0.5)).status for _ in range(2)] == ["done", "kept"]
    for other in (Masking(1.0), trained, None):
        assert "other settings (blocks" in run(other).error
    before = read_result(tmp_path / "out/talk")[1]
    assert run(trained, overwrite=True).status == "done"
    assert error_db(read_result(tmp_path / "out/talk")[1], 2 * before) < -80


def test_blocks_reach_other_processes(tmp_path):
    paths = [write_audio(tmp_path / f"{name}.wav", mixture(1.0)) for name in ("first", "other")]
    done = process_files(paths, tmp_path / "out", command="dereverb", blocks={"mclp": torch.nn.Identity()}, workers=2)
    assert [one.status for one in done] == ["done"] * 2
    assert error_db(read_result(tmp_path / "out/first")[1], mixture(1.0)) < -40
