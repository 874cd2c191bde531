"""Hands batches to workers elsewhere, with a bounded number of tasks in flight."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait

from torchsep.corpus.batching import Batch
from torchsep.corpus.job import Outcome

TASKS_PER_WORKER = 2
LARGEST_TASK = 4  # batches; within a task, a worker reads and writes while it computes

Submit = Callable[[int, list[Batch]], Future[list[Outcome]]]


def dispatch(work: Iterable[Batch | Outcome], workers: int, submit: Submit) -> Iterator[Outcome]:
    """`submit` gets the index of the least busy worker. A task whose worker is lost for good fails."""
    running: dict[Future[list[Outcome]], tuple[int, list[Batch]]] = {}
    task: list[Batch] = []
    started = 0

    def collect(leave: int) -> Iterator[Outcome]:
        while len(running) > leave:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                _, batches = running.pop(future)
                if isinstance(error := future.exception(), Exception):
                    lost = (r for batch in batches for r in batch.recordings if r.name not in batch.finished)
                    yield from (Outcome.failure(recording, error) for recording in lost)
                else:
                    yield from future.result()

    def start(batches: list[Batch]) -> Iterator[Outcome]:
        yield from collect(leave=workers * TASKS_PER_WORKER - 1)
        busy = [worker for worker, _ in running.values()]
        worker = min(range(workers), key=busy.count)
        running[submit(worker, batches)] = worker, batches

    for entry in work:
        if isinstance(entry, Outcome):
            yield entry
            continue
        task.append(entry)
        # Tasks start small, so that a short list still keeps every worker busy.
        if len(task) >= min(LARGEST_TASK, 1 + started // (8 * workers)):
            yield from start(task)
            task, started = [], started + 1
    if task:
        yield from start(task)
    yield from collect(leave=0)
