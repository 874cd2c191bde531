"""Which device a run uses, with how many workers and how much memory for each, and which errors are theirs."""

import ctypes
import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from errno import EDQUOT, EEXIST, EFBIG, EILSEQ, EINVAL, ENAMETOOLONG, ENOSPC, ENOTDIR, ENOTEMPTY
from itertools import cycle, islice
from pathlib import Path

import torch

from torchsep.errors import InputError, InputWarning, MissingPackage, describe
from torchsep.functional.support.band_blocks import free_bytes

CPU_BATCH_MB, GPU_BATCH_MB = 500, 24000  # the most; 24,000 holds over 64 clips of 10 s and 8 channels
CONTEXT_MB = 700  # what a process takes of a GPU before it holds any tensor
SMALLEST_BATCH_MB = 1000  # one block of a long recording needs about this
WORKER_MB = 2500  # of the host's memory, with room to spare
RECORDINGS_PER_WORKER = 25  # fewer do not pay for its start
_INTERNAL_ERRORS = "CUFFT_INTERNAL_ERROR", "CUSOLVER_STATUS_INTERNAL_ERROR"

LIBRARIES_MB = 300  # cuFFT's plans and the libraries' kernels, which lie outside torch's allocator
MOST_PLANS = 64  # cuFFT makes some for each new shape of batch, and torch would keep thousands
USABLE = 0.8  # the allocator's fragments take the rest

_ANYWHERE = (ENOSPC, EDQUOT, EFBIG, ENAMETOOLONG, EINVAL, EILSEQ, EEXIST, ENOTEMPTY, ENOTDIR)


def check_device_name(name: str) -> str:
    if not re.fullmatch(r"auto|cpu|cuda(:[0-9]+)?", name):
        raise InputError(f"unknown device {name!r}: use auto, cpu, cuda or cuda:N")
    return name


def default_batch_mb(device: str) -> int:
    return CPU_BATCH_MB if device == "cpu" else GPU_BATCH_MB


def choose_device(name: str) -> str:
    if check_device_name(name) == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return "cpu"
    device = "cuda" if name == "auto" else name
    if int(device[len("cuda:") :] or 0) >= torch.cuda.device_count():
        raise InputError(f"cannot use {name}: torch sees {torch.cuda.device_count()} CUDA devices; try --device cpu")
    card, room_mb = next(_cards_with_room(device))
    if fault := fault_of(card):
        cause = f"this torch cannot run on the GPU ({card}: {fault})"
        if name != "auto":
            raise InputError(f"{cause}; install a build for that GPU, or pass --device cpu")
    elif name == "auto" and room_mb < SMALLEST_BATCH_MB:
        cause = f"the GPU has too little free memory ({card}: {room_mb} MB)"
    else:
        return device
    warnings.warn(f"the CPU is used, since {cause}", InputWarning, 2)
    return "cpu"


def _cards_with_room(device: str) -> Iterator[tuple[str, int]]:
    """With their `usable_mb`. Only as many are touched as the caller takes. If all are full, the least full one."""
    seen = []
    for card in _cards_of(device):
        seen.append((card, room_mb := usable_mb(card)))
        if room_mb >= SMALLEST_BATCH_MB:
            yield card, room_mb
    if (best := max(seen, key=lambda entry: entry[1]))[1] < SMALLEST_BATCH_MB:
        yield best


def _cards_of(device: str) -> list[str]:
    """Those that the name stands for."""
    return [device] if ":" in device else [f"cuda:{card}" for card in range(torch.cuda.device_count())]


def usable_mb(card: str) -> int:
    """What tensors may take. Asking gives this process its context on the card, so that is counted."""
    try:
        return max(0, int(USABLE * (free_bytes(torch.device(card)) / 1e6 - LIBRARIES_MB)))
    except RuntimeError:  # no room for a context, or another process has the card to itself
        return 0


def fault_of(card: str) -> str | None:
    """torch lists a card that it has no kernels for, and loads each library only at its first use. So try each."""
    try:
        spectra = torch.fft.rfft(torch.ones(2, 2, 4, device=card))  # cuFFT
        matrices = spectra.bmm(spectra.mH) + torch.eye(2, device=card)  # cuBLAS
        torch.linalg.cholesky_ex(matrices)[0].abs().sum().item()  # cuSOLVER; and NVRTC compiles a complex `abs`
    except (RuntimeError, AssertionError) as error:
        return describe(error)
    return None


def default_workers(recordings: Iterable[object], device: str) -> int:
    """One for each GPU. On a CPU, a process for each core is quicker than one process with a thread on each."""
    if device == "cpu" or not torch.cuda.is_available():
        most, each = torch.get_num_threads(), RECORDINGS_PER_WORKER
    else:
        most, each = len(_cards_of(device)), 1
    most = min(most, _host_bytes() // (WORKER_MB * 10**6))
    return max(1, len(list(islice(recordings, most * each))) // each)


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


def place_workers(device: str, workers: int, batch_mb: int | None) -> tuple[list[str], int]:
    """The device of each worker that fits this machine, and the megabytes for a batch."""
    if device == "cpu":
        return [device] * workers, batch_mb or CPU_BATCH_MB
    cards = dict(islice(_cards_with_room(device), workers))
    room_mb, context_mb = min(cards.values()), CONTEXT_MB * (workers > 1)  # a lone worker is this very process
    fitting = min(workers, len(cards) * max(1, room_mb // (context_mb + SMALLEST_BATCH_MB)))
    each_mb = max(100, room_mb // math.ceil(fitting / len(cards)) - context_mb)
    if fitting < workers or each_mb < (batch_mb or 0):
        warnings.warn(
            f"the GPU memory allows --workers {fitting} with --batch-mb {each_mb}, and no more", InputWarning, 2
        )
    # Free memory wavers. In coarse steps, a rerun gets the same batches, and so writes the same bytes.
    steps = max(0, math.ceil(math.log2(GPU_BATCH_MB / each_mb)))
    return list(islice(cycle(cards), fitting)), min(each_mb, batch_mb or GPU_BATCH_MB // 2**steps)


def tidy(device: str, thoroughly: bool = False) -> None:
    """Keeps cuFFT's plans few. After memory has run out, the libraries also get back what torch holds in reserve."""
    if device == "cpu":
        return
    index = torch.device(device).index
    plans = torch.backends.cuda.cufft_plan_cache[torch.cuda.current_device() if index is None else index]
    if thoroughly or plans.size > MOST_PLANS:
        plans.clear()
    if thoroughly:
        torch.cuda.empty_cache()


def return_free_pages() -> None:
    """Windows of changing sizes leave ever more holes in glibc's heap, which it would keep for good."""
    with suppress(AttributeError, TypeError):  # other systems' libraries lack the call
        ctypes.CDLL(None).malloc_trim(0)


def is_out_of_memory(error: BaseException) -> bool:
    """torch's CPU allocator and CUDA's libraries raise a plain RuntimeError. Two of those call it an internal error."""
    texts = ("can't allocate memory", "out of memory", "ALLOC_FAILED", *_INTERNAL_ERRORS)
    is_plain = isinstance(error, RuntimeError) and any(text in str(error) for text in texts)
    return is_plain or isinstance(error, MemoryError | torch.OutOfMemoryError)


def is_workers_fault(error: BaseException) -> bool:
    """What is wrong with a recording has an `InputError`. For most else, another worker is worth a try."""
    if isinstance(error, InputError):
        return isinstance(error, MissingPackage)
    return error.errno not in _ANYWHERE if isinstance(error, OSError) else not is_out_of_memory(error)
