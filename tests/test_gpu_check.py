"""scripts/gpu_check, run small. Without a GPU it compares the CPU with itself."""

import os
import subprocess

import pytest
import torch

from benchmarks import gpu
from benchmarks.card import agreement, cases
from tests.helpers import ROOT, scene
from tests.pretend_cuda import CUDA, PretendCuda, moved

SMALL = ["--seconds", "1", "--batches", "2", "--repeats", "1", "--files", "2", "--minutes", "0.4"]


def test_it_runs_without_the_packages_that_a_stock_image_lacks(tmp_path):
    absent = ["soundfile", "cffi", "libconf", "yaml", "threadpoolctl", "torchaudio", "soxr"]
    (tmp_path / "sitecustomize.py").write_text(f"import sys; sys.modules.update(dict.fromkeys({absent}))")
    command = [ROOT / "scripts/gpu_check", *SMALL, "--match", "Dereverberator fast$"]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True
    )
    report = (tmp_path / "gpu_check.txt").read_text()
    assert done.returncode == 0 and report == done.stdout, done.stdout + done.stderr
    assert ("no CUDA device" in report) != torch.cuda.is_available()
    assert all(text in report for text in ("agrees", "batch of 2", "costliest kernels", "The command is skipped"))


def test_it_scores_scenes_and_times_the_command(tmp_path, capsys):
    scene(1.0).save(tmp_path)
    options = [
        "--only",
        "scores",
        "command",
        "meeting",
        "--scenes",
        str(tmp_path),
        "--report",
        str(tmp_path / "report"),
    ]
    assert gpu.main([*SMALL, *options]) == 0
    said = capsys.readouterr().out
    assert "Mean SDR" in said and "torchsep separate on 2" in said and "meeting of 0.4 minutes" in said


@pytest.mark.filterwarnings("ignore::torchsep.InputWarning")
@pytest.mark.parametrize("name", dict(cases.cases()))
def test_each_case_gives_something_to_compare_and_mixes_no_devices(name, hastened_paper, monkeypatch):
    monkeypatch.setattr(cases, "LONG", 2)
    case = dict(cases.cases())[name]
    if "backward" in name or "built on" in name:  # autograd and default devices see through the pretence
        results = case("cpu", 1.0)
    else:
        monkeypatch.setattr(torch.nn.Module, "to", lambda module, _: moved(module))
        with PretendCuda():
            results = [x.cpu() for x in case(CUDA, 1.0)]
    assert all(x.isfinite().all() for x in results) and results[0].any()


def test_it_goes_on_past_a_difference_and_an_error(tmp_path, monkeypatch):
    own = {"noise": lambda *_: [torch.randn(9)], "broken": lambda *_: [1 / 0], "silent": lambda *_: [torch.zeros(9)]}
    own |= {"nan": lambda *_: [torch.ones(2), torch.tensor(torch.nan)], "Separator same": lambda *_: [torch.ones(9)]}
    monkeypatch.setattr(agreement, "cases", own.items)
    assert gpu.main(["--only", "agreement", "--report", str(tmp_path / "report")]) == 1
    report, verdict = (tmp_path / "report").read_text().split("4 failed:")
    assert "Traceback" in report and report.count("agrees") == 4 and "TF32 on" in report
    assert [line.split(":")[0].strip() for line in verdict.splitlines()[1:5]] == ["noise", "broken", "silent", "nan"]
