import json
import warnings
from types import SimpleNamespace

import pytest
import torch

from tests.helpers import RATE, RING, read_result, write_audio
from torchsep import InputWarning, Separator
from torchsep.pipeline import windows


@pytest.fixture(params=["fast", "quality", "blocks"])
def hear(request, cli, tmp_path, monkeypatch):
    """Separates in one piece by each preset, and block by block at the command line."""

    def in_one_piece(waveform, array=RING, sources=None, azimuth=None):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            result = Separator(array, RATE, sources, request.param)(waveform, azimuth_deg=azimuth)
        count, said = int(result.num_sources), [str(warning.message) for warning in caught]
        return SimpleNamespace(tracks=result.sources, azimuths=result.azimuth_deg[:count], count=count, said=said)

    def block_by_block(waveform, array=RING, sources=None, azimuth=None):
        request.getfixturevalue("in_blocks")
        if request.param == "one block":
            monkeypatch.setattr(windows, "LISTENING", windows.Cut(60, 0))
            monkeypatch.setattr(windows, "EXTRACTING", windows.Cut(60, 0))
        options = ["--preset", "fast", "-o", "out", "--overwrite"]
        if array is not None:
            (tmp_path / "array.json").write_text(json.dumps({"microphones": array.positions.tolist()}))
            options += ["--array", "array.json"]
        options += ["--sources", sources] if sources else []
        options += ["--azimuth", ",".join(map(str, azimuth))] if azimuth else []
        cli("separate", write_audio(tmp_path / "talk.wav", waveform), *options)
        result, tracks = read_result("out/talk")
        angles = [source["azimuth_deg"] for source in result["sources"][: result["num_sources"]]]
        return SimpleNamespace(
            tracks=torch.zeros(1, result["num_samples"]) if tracks is None else tracks,
            azimuths=torch.tensor([torch.nan if angle is None else angle for angle in angles]),
            count=result["num_sources"],
            said=result["warnings"],
        )

    return in_one_piece if request.param in ("fast", "quality") else block_by_block
