"""Which device a run uses, with how many workers, and how much memory each may take."""

import math
import os
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from pathlib import Path

import torch

from torchsep.errors import InputError, InputWarning, describe

CPU_BATCH_MB, GPU_BATCH_MB = 500, 4000
CONTEXT_MB = 700  # what a process takes of a GPU before it holds any tensor
USABLE = 0.8  # of a GPU's memory; the allocator's fragments take the rest
SMALLEST_BATCH_MB = 1000  # one block of a long recording needs about this
WORKER_MB = 2500  # of the host's memory, with room to spare
RECORDINGS_PER_WORKER = 25  # fewer do not pay for its start


def check_device_name(name: str) -> str:
    if not re.fullmatch(r"auto|cpu|cuda(:[0-9]+)?", name):
        raise InputError(f"unknown device {name!r}: use auto, cpu, cuda or cuda:N")
    return name


def default_batch_mb(device: str) -> int:
    return CPU_BATCH_MB if device == "cpu" else GPU_BATCH_MB


def choose_device(name: str) -> str:
    if name == "auto":
        if not torch.cuda.is_available():
            return "cpu"
        if fault := _fault("cuda"):
            warnings.warn(f"the CPU is used, since this torch cannot run on the GPU ({fault})", InputWarning, 2)
        return "cpu" if fault else "cuda"
    if check_device_name(name) != "cpu" and int(name[len("cuda:") :] or 0) >= torch.cuda.device_count():
        raise InputError(f"cannot use {name}: torch sees {torch.cuda.device_count()} CUDA devices; try --device cpu")
    if name != "cpu" and (fault := _fault(name)):
        raise InputError(
            f"this torch cannot run on {name} ({fault}); install a build for that GPU, or pass --device cpu"
        )
    return name


def default_workers(recordings: Iterable[object], device: str) -> int:
    """On a CPU, a process for each core is quicker than one process with a thread on each."""
    if device != "cpu" and (device != "auto" or torch.cuda.is_available()):
        return 1
    most = min(torch.get_num_threads(), _host_bytes() // (WORKER_MB * 10**6))
    return max(1, len(list(islice(recordings, most * RECORDINGS_PER_WORKER))) // RECORDINGS_PER_WORKER)


def _host_bytes(root: Path = Path("/")) -> int:
    """The machine's memory, or the lower limit of a container or a Slurm job. Zero where it is unknown."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        for kind, group in re.findall(r"^\d+:(memory|):/(.*)", (root / "proc/self/cgroup").read_text(), re.MULTILINE):
            for folder in (Path(group), *Path(group).parents):
                file = root / "sys/fs/cgroup" / kind / folder / ("memory.limit_in_bytes" if kind else "memory.max")
                with suppress(ValueError, OSError):
                    limits.append(int(file.read_text()))
    return min(limits, default=0)


def share_memory(device: str, workers: int, batch_mb: int | None) -> tuple[int, int]:
    """The workers, and the megabytes for each one's batch, that fit this machine's GPUs."""
    if device == "cpu":
        return workers, batch_mb or CPU_BATCH_MB
    cards = range(min(workers, torch.cuda.device_count())) if device == "cuda" else [torch.device(device).index]
    card_mb = USABLE * min(torch.cuda.get_device_properties(card).total_memory for card in cards) / 1e6
    fitting = min(workers, len(cards) * max(1, int(card_mb / (CONTEXT_MB + SMALLEST_BATCH_MB))))
    each_mb = max(100, min(batch_mb or GPU_BATCH_MB, int(card_mb / math.ceil(fitting / len(cards))) - CONTEXT_MB))
    if fitting < workers or each_mb < (batch_mb or 0):
        warnings.warn(
            f"the GPU memory allows --workers {fitting} with --batch-mb {each_mb}, and no more", InputWarning, 2
        )
    return fitting, min(each_mb, batch_mb or each_mb)


def is_out_of_memory(error: BaseException) -> bool:
    """torch's CPU allocator and CUDA's libraries raise a plain RuntimeError."""
    texts = ("can't allocate memory", "out of memory", "ALLOC_FAILED")
    is_plain = isinstance(error, RuntimeError) and any(text in str(error) for text in texts)
    return is_plain or isinstance(error, MemoryError | torch.OutOfMemoryError)


def _fault(device: str) -> str | None:
    """torch lists a card that it has no kernels for, and fails only on the first one."""
    try:
        (torch.ones(2, device=device) + 1).sum().item()
    except (RuntimeError, AssertionError) as error:
        return describe(error)
    return None
