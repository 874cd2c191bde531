import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings

from tests.helpers import RATE, scene, write_audio
from torchsep.cli import collect_garbage_seldom, main
from torchsep.evaluation import synthetic
from torchsep.pipeline import presets, windows

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
collect_garbage_seldom()

if "PYTEST_XDIST_WORKER" in os.environ:
    # Each test process, and each command that it starts, keeps to one core.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

QUICK = (
    *(
        "torchsep/",
        "tests/functional/",
        "tests/nn/",
        "tests/networks/",
        "tests/geometry/",
        "tests/io/",
        "tests/stored/",
    ),
    *("tests/pipeline/test_separator.py", "tests/corpus/test_files.py", "tests/test_docs.py::test_links"),
)


def remembered(draw):
    """For a function whose last argument is a NumPy generator. It leaves that as the function itself would."""
    known = {}

    def recall(*arguments):
        generator = arguments[-1].bit_generator
        if (key := (*arguments[:-1], repr(generator.state))) not in known:
            known[key] = draw(*arguments), generator.state
        result, generator.state = known[key]
        return result.copy()

    return recall


synthetic._vowel = remembered(synthetic._vowel)  # most scenes have the same few voices


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(QUICK) and "paper" not in item.name:
            item.add_marker(pytest.mark.quick)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return request.param


@pytest.fixture(params=[torch.complex64, torch.complex128], ids=["complex64", "complex128"])
def dtype(request):
    return request.param


@pytest.fixture(params=["fast", "quality", "paper"])
def preset(request, hastened_paper):
    return request.param


@pytest.fixture
def hastened_paper(monkeypatch):
    """The paper's MCLP reweights, and so settles, sooner. Tests that name "paper" themselves get its true pace."""
    published = presets._papers_mclp

    def hastened(name):
        (mclp := published(name)).reweight_every = 6
        return mclp

    monkeypatch.setattr(presets, "_papers_mclp", hastened)


@pytest.fixture
def in_blocks(monkeypatch):
    """Any recording is taken for a long one, and cut into windows every 3 s."""
    monkeypatch.setattr(windows, "LONGEST_CLIP_S", 0)
    monkeypatch.setattr(windows, "LISTENING", windows.Cut(3, 1))
    monkeypatch.setattr(windows, "EXTRACTING", windows.Cut(3, 2))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("TORCHSEP_DATA"):
        pytest.skip("TORCHSEP_DATA does not name the folder of scenes and recordings")
    return Path(os.environ["TORCHSEP_DATA"]).resolve()


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert ended.value.code == status, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def recording(tmp_path):
    return write_audio(tmp_path / "talk.wav", scene().mixture)


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """Of speech and noise, for a recipe that then works in this process."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    random = np.random.default_rng(0)
    for number, pitch_hz in enumerate((110, 150, 210)):
        write_audio(tmp_path / f"speech/{number}-0.wav", synthetic.voice(2 * RATE, RATE, pitch_hz, random) / 9)
        write_audio(tmp_path / f"noise/{number}/hiss.wav", random.standard_normal(8000) / 9, 8000)
    return tmp_path
