"""Hands batches to workers elsewhere, with a bounded number of tasks in flight."""

from collections.abc import Iterable, Iterator
from typing import Protocol, TypeVar

from torchsep.corpus.batching import Batch
from torchsep.corpus.job import Outcome

LARGEST_TASK = 4  # batches; within a task, a worker reads and writes while it computes

Handle = TypeVar("Handle")


class Pool(Protocol[Handle]):
    def room(self) -> int:
        """How many tasks may be in flight now."""

    def submit(self, batches: list[Batch]) -> Handle: ...

    def wait(self, running: list[Handle]) -> tuple[Handle, list[Outcome] | Exception]:
        """The first task to end, with its outcomes or with why its worker was lost."""


def dispatch(work: Iterable[Batch | Outcome], pool: Pool[Handle]) -> Iterator[Outcome]:
    running: dict[Handle, list[Batch]] = {}
    task: list[Batch] = []
    started = 0

    def collect(leave: int) -> Iterator[Outcome]:
        while len(running) > leave:
            handle, ended = pool.wait(list(running))
            batches = running.pop(handle)
            if isinstance(ended, Exception):
                lost = (r for batch in batches for r in batch.recordings if r.name not in batch.finished)
                yield from (Outcome.failure(recording, ended) for recording in lost)
            else:
                yield from ended

    def start(batches: list[Batch]) -> Iterator[Outcome]:
        yield from collect(leave=pool.room() - 1)
        running[pool.submit(batches)] = batches

    for entry in work:
        if isinstance(entry, Outcome):
            yield entry
            continue
        task.append(entry)
        # Tasks start small, so that a short list still keeps every worker busy.
        if len(task) >= min(LARGEST_TASK, 1 + started // (4 * pool.room())):
            yield from start(task)
            task, started = [], started + 1
    if task:
        yield from start(task)
    yield from collect(leave=0)
