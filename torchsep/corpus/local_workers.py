"""Worker processes on this machine."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, as_completed
from dataclasses import replace
from multiprocessing.process import BaseProcess
from typing import NamedTuple

import torch

from torchsep.corpus.dispatch import dispatch
from torchsep.corpus.job import Job, Outcome
from torchsep.corpus.plan import Batch
from torchsep.corpus.worker import Worker
from torchsep.errors import describe

_worker: Worker  # this process's own


def run_in_processes(work: Iterable[Batch | Outcome], job: Job, devices: list[str]) -> Iterator[Outcome]:
    pool = _Processes(job, devices)
    try:
        yield from dispatch(work, pool)
    finally:
        for process in pool.own.intersection(multiprocessing.active_children()):
            process.terminate()
        for slot in (*pool.idle, *pool.busy.values()):
            slot.executor.shutdown(cancel_futures=True)


class _Slot(NamedTuple):
    executor: ProcessPoolExecutor
    device: str
    faults: int = 0  # in a row


class _Processes:
    """The workers share the threads that one process would use."""

    def __init__(self, job: Job, devices: list[str]) -> None:
        self.job, self.threads = job, max(1, torch.get_num_threads() // len(devices))
        self.idle = [self._new(device) for device in devices]
        self.busy: dict[Future[list[Outcome]], _Slot] = {}
        self.own: set[BaseProcess] = set()  # the caller may have child processes too, such as a DataLoader's

    def room(self) -> int:
        return len(self.idle) + len(self.busy)

    def submit(self, batches: list[Batch]) -> Future[list[Outcome]]:
        self.idle.remove(slot := min(self.idle, key=lambda slot: slot.faults))
        before = set(multiprocessing.active_children())
        try:
            future = slot.executor.submit(_process, batches)
        except BrokenExecutor:  # it died while idle
            future = (slot := self._new(slot.device)).executor.submit(_process, batches)
        self.own |= set(multiprocessing.active_children()) - before
        self.busy[future] = slot
        return future

    def wait(self, running: list[Future[list[Outcome]]]) -> tuple[Future[list[Outcome]], list[Outcome] | str]:
        slot, ended = self.busy.pop(future := next(as_completed(running))), _ended(future)
        if not isinstance(ended, str) and not any(outcome.blames_worker for outcome in ended):
            self.idle.append(slot._replace(faults=0))
            return future, ended
        # A new process mends a stuck CUDA context. If that fails too, its card is given up while there is another.
        slot.executor.shutdown()
        if not slot.faults or all(other.device == slot.device for other in (*self.idle, *self.busy.values())):
            self.idle.append(self._new(slot.device, slot.faults + 1))
        return future, ended

    def _new(self, device: str, faults: int = 0) -> _Slot:
        arguments = replace(self.job, device=device), self.threads
        return _Slot(ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start, arguments), device, faults)


def _ended(future: Future[list[Outcome]]) -> list[Outcome] | str:
    if isinstance(error := future.exception(), BrokenExecutor):
        return "its worker died, perhaps for want of memory"
    return future.result() if error is None else describe(error)


def _start(job: Job, threads: int) -> None:
    global _worker
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    if job.device != "cpu":
        torch.cuda.set_device(job.device)  # or a stray call would take memory of the first card too
    _worker = Worker(job, threads)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _process(batches: list[Batch]) -> list[Outcome]:
    return _worker.process(batches)
