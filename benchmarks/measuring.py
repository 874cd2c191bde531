"""Time, peak memory and SDR. Memory is read from Linux; elsewhere it shows as a dash."""

import ctypes
import gc
import math
import platform
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsep.cli.printing import say_table
from torchsep.evaluation.metrics import pairwise_sdr
from torchsep.evaluation.scenes import Scene


class Measured(NamedTuple):
    seconds: float
    peak_mb: float
    output: Any
    runs: Sequence[float] = ()  # the seconds of each


def hardware(device: str) -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    gpu = f", {torch.cuda.get_device_name(device)}" if device.startswith("cuda") else ""
    kind = re.search(r"cpu family\s*: (\d+)\nmodel\s*: (\d+)", info.read_text()) if model else None
    processor = (model[1] if model else platform.processor()) + (
        f" (family {kind[1]}, model {kind[2]})" if kind else ""
    )
    return f"{processor}{gpu}, {torch.get_num_threads()} threads, torch {torch.__version__}"


def compare(candidates: dict[str, Callable[[], Any]], device: str, repeats: int) -> dict[str, Measured]:
    """Candidates take turns, so that a noisy machine slows them alike. Times are medians."""
    first = {name: _with_peak(function, device) for name, function in candidates.items()}
    times: dict[str, list[float]] = {name: [] for name in candidates}
    for _ in range(repeats):
        for name, function in candidates.items():
            time.sleep(0.3)  # the last candidate's idle threads spin for a while
            start = time.perf_counter()
            function()
            if device.startswith("cuda"):
                torch.cuda.synchronize(device)
            times[name].append(time.perf_counter() - start)
    return {name: Measured(statistics.median(times[name]), *first[name], times[name]) for name in candidates}


def ratio(slower: Sequence[float], quicker: Sequence[float]) -> str:
    """The median and the range of the ratios between runs that took turns."""
    ratios = [first / second for first, second in zip(slower, quicker, strict=True)]
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def run_command(*arguments: object) -> Measured:
    """The time and peak memory of the whole `torchsep` process."""
    report = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read()))"
    start = time.perf_counter()
    command = [sys.executable, "-c", f"{report}; from torchsep.cli import main; main()", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return Measured(time.perf_counter() - start, _megabytes("VmHWM", done.stdout), None)


def sdr(scene: Scene, tracks: Tensor, start_s: int = 0) -> float:
    """The mean over talkers of the best track's SDR."""
    start = start_s * scene.sample_rate
    references, tracks = torch.from_numpy(scene.references)[:, start:], tracks.cpu()[:, start:]
    return float(pairwise_sdr(references, tracks[tracks.any(-1)]).amax(1).mean())


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[str | float]]) -> None:
    print(f"\n{title}")
    say_table([header, *([cell if isinstance(cell, str) else _rounded(cell) for cell in row] for row in rows)])


def _rounded(value: float) -> str:
    digits = 0 if isinstance(value, int) or abs(value) >= 100 else 2 if abs(value) >= 1 else 3
    return "-" if math.isnan(value) else f"{value:.{digits}f}"


def _with_peak(function: Callable[[], Any], device: str) -> tuple[float, Any]:
    """The rise in memory during one call: the process's, plus the GPU's."""
    gc.collect()
    status, on_gpu = Path("/proc/self/status"), device.startswith("cuda")
    if not status.exists():
        return math.nan, function()
    getattr(ctypes.CDLL(None), "malloc_trim", lambda _: None)(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = _megabytes("VmRSS", status.read_text())
    if on_gpu:
        torch.cuda.reset_peak_memory_stats(device)
        before += torch.cuda.memory_allocated(device) / 1e6
    output = function()
    peak = _megabytes("VmHWM", status.read_text()) + (torch.cuda.max_memory_allocated(device) / 1e6 if on_gpu else 0)
    return peak - before, output


def _megabytes(field: str, status: str) -> float:
    match = re.search(rf"{field}:\s*(\d+)", status)
    return int(match[1]) * 1024 / 1e6 if match else math.nan
