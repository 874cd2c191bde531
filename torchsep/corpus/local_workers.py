"""Worker processes on this machine."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, as_completed
from dataclasses import replace

import torch

from torchsep.corpus.batching import Batch
from torchsep.corpus.dispatch import dispatch
from torchsep.corpus.job import Job, Outcome
from torchsep.corpus.worker import Worker
from torchsep.errors import InputError

TASKS_PER_WORKER = 2

_worker: Worker  # this process's own


def run_in_processes(work: Iterable[Batch | Outcome], job: Job, workers: int) -> Iterator[Outcome]:
    pool = _Processes(job, workers)
    try:
        yield from dispatch(work, pool)
    except BrokenExecutor:
        raise InputError("a worker died, perhaps for want of memory; run the same command again to carry on") from None
    finally:
        for process in multiprocessing.active_children():
            process.terminate()
        for executor in pool.executors:
            executor.shutdown(cancel_futures=True)


class _Processes:
    """The workers share the threads that one process would use, and take the GPUs in turn."""

    def __init__(self, job: Job, workers: int) -> None:
        threads, spawn = max(1, torch.get_num_threads() // workers), multiprocessing.get_context("spawn")
        self.executors: list[ProcessPoolExecutor] = []
        self.owners: dict[Future[list[Outcome]], ProcessPoolExecutor] = {}
        for index in range(workers):
            device = f"cuda:{index % torch.cuda.device_count()}" if job.device == "cuda" else job.device
            self.executors.append(ProcessPoolExecutor(1, spawn, _start, (replace(job, device=device), threads)))

    def room(self) -> int:
        return TASKS_PER_WORKER * len(self.executors)

    def submit(self, batches: list[Batch]) -> Future[list[Outcome]]:
        executor = min(self.executors, key=list(self.owners.values()).count)
        self.owners[future := executor.submit(_process, batches)] = executor
        return future

    def wait(self, running: list[Future[list[Outcome]]]) -> tuple[Future[list[Outcome]], list[Outcome] | Exception]:
        del self.owners[future := next(as_completed(running))]
        return future, error if isinstance(error := future.exception(), Exception) else future.result()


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
