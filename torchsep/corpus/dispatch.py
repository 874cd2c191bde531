"""Feeds batches to a pool of workers, a bounded number at a time, and sends again what a faulty worker failed."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

from torchsep.corpus.job import Outcome
from torchsep.corpus.plan import Batch

LARGEST_TASK = 4  # batches; within a task, a worker reads and writes while it computes
ATTEMPTS = 3

Handle = TypeVar("Handle")


class Pool(Protocol[Handle]):
    """It places the tasks, and keeps them away from workers that have proved faulty."""

    def room(self) -> int:
        """How many tasks may be in flight now."""

    def submit(self, batches: list[Batch]) -> Handle: ...

    def wait(self, running: list[Handle]) -> tuple[Handle, list[Outcome] | str | None]:
        """The first task to end, with its outcomes or with why its worker was lost. None if it never began."""


class _Task(NamedTuple):
    batches: list[Batch]
    attempt: int = 1


def dispatch(work: Iterable[Batch | Outcome], pool: Pool[Handle]) -> Iterator[Outcome]:
    running: dict[Handle, _Task] = {}
    again: deque[_Task] = deque()
    fresh = _tasks(work, pool)
    while True:
        while len(running) < pool.room() and (entry := again.popleft() if again else next(fresh, None)):
            if isinstance(entry, Outcome):
                yield entry
            else:
                running[pool.submit(entry.batches)] = entry
        if not running:
            return
        handle, ended = pool.wait(list(running))
        task = running.pop(handle)
        if ended is None:
            again.appendleft(task)
            continue
        outcomes = _lost(task, ended) if isinstance(ended, str) else ended
        failed = {outcome.recording.name for outcome in outcomes if outcome.blames_worker and task.attempt < ATTEMPTS}
        yield from (outcome for outcome in outcomes if outcome.recording.name not in failed)
        again.extendleft(_retries(task, failed))


def _tasks(work: Iterable[Batch | Outcome], pool: Pool[Handle]) -> Iterator[_Task | Outcome]:
    batches, started = [], 0
    for entry in work:
        if isinstance(entry, Outcome):
            yield entry
            continue
        batches.append(entry)
        # Tasks start small, so that a short list still keeps every worker busy.
        if len(batches) >= min(LARGEST_TASK, 1 + started // (4 * pool.room())):
            yield _Task(batches)
            batches, started = [], started + 1
    if batches:
        yield _Task(batches)


def _lost(task: _Task, cause: str) -> list[Outcome]:
    recordings = (r for batch in task.batches for r in batch.recordings if r.name not in batch.finished)
    return [Outcome(recording, error=cause, blames_worker=True) for recording in recordings]


def _retries(task: _Task, failed: set[str]) -> Iterator[_Task]:
    """On the last attempt each recording goes alone, so that one that kills its worker takes no other with it."""
    for batch in task.batches:
        own = [recording for recording in batch.recordings if recording.name in failed]
        if task.attempt + 1 == ATTEMPTS:
            yield from (_Task([replace(batch, recordings=(recording,))], ATTEMPTS) for recording in own)
        elif own:
            others = frozenset(recording.name for recording in batch.recordings) - failed
            yield _Task([replace(batch, finished=others)], task.attempt + 1)
