"""Which device a run uses, and how much of its memory each worker may take."""

import math
import re
import warnings

import torch

from torchsep.errors import InputError, InputWarning, describe

CPU_BATCH_MB, GPU_BATCH_MB = 500, 4000
CONTEXT_MB = 700  # what a process takes of a GPU before it holds any tensor
USABLE = 0.8  # of a GPU's memory; the allocator's fragments take the rest
SMALLEST_BATCH_MB = 1000  # one block of a long recording needs about this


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
