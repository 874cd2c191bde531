"""Worker processes on this machine."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import replace

import torch

from torchsep.corpus.batching import Batch
from torchsep.corpus.dispatch import dispatch
from torchsep.corpus.job import Job, Outcome
from torchsep.corpus.worker import Worker
from torchsep.errors import InputError

_worker: Worker  # this process's own


def run_in_processes(work: Iterable[Batch | Outcome], job: Job, workers: int) -> Iterator[Outcome]:
    """The workers share the threads that one process would use, and take the GPUs in turn."""
    threads = max(1, torch.get_num_threads() // workers)
    spawn = multiprocessing.get_context("spawn")
    pools = []
    for index in range(workers):
        device = f"cuda:{index % torch.cuda.device_count()}" if job.device == "cuda" else job.device
        pools.append(ProcessPoolExecutor(1, spawn, _start, (replace(job, device=device), threads)))
    try:
        yield from dispatch(work, workers, lambda index, batches: pools[index].submit(_process, batches))
    except BrokenExecutor:
        raise InputError("a worker died, perhaps for want of memory; run the same command again to carry on") from None
    finally:
        for process in multiprocessing.active_children():
            process.terminate()
        for pool in pools:
            pool.shutdown(cancel_futures=True)


def _start(job: Job, threads: int) -> None:
    global _worker
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    _worker = Worker(job, threads)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _process(batches: list[Batch]) -> list[Outcome]:
    return _worker.process(batches)
