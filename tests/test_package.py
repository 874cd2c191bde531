import re
import subprocess
import sys

import pytest

import torchsep
from tests.helpers import ROOT

LAYERS = [
    "functional",
    "geometry",
    "networks",
    "nn",
    "channels",
    "pipeline",
    "streaming",
    "io",
    "transcription",
    "corpus",
    "evaluation",
    "cli",
]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    later = "|".join(LAYERS[LAYERS.index(layer) + 1 :]) or "nothing"
    for path in (ROOT / "torchsep" / layer).rglob("*.py"):
        assert not re.search(rf"(from|import) torchsep(\.| import (.*, )?)({later})\b", path.read_text()), path


def test_every_public_name_loads_and_is_documented():
    for module in (torchsep, torchsep.nn, torchsep.functional):
        assert all(getattr(module, name).__doc__ for name in module.__all__)
    with pytest.raises(AttributeError):
        _ = torchsep.Engine


def test_the_demo_needs_neither_extras_nor_torchaudio(tmp_path):
    absent = ["torchaudio", "scipy", "matplotlib", "ray", "lhotse", "pyroomacoustics", "fast_bss_eval", "pesq"]
    code = f"import sys; sys.modules.update(dict.fromkeys({absent})); from torchsep.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "demo", "-o", tmp_path], capture_output=True, text=True)
    assert done.returncode == 0 and "gain" in done.stdout, done.stderr
