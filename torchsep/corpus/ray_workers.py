"""Work as plain Ray tasks. Placing them and retrying them is left to Ray."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from types import ModuleType
from typing import Any
from unittest.mock import patch

from torchsep.corpus.batching import Batch
from torchsep.corpus.dispatch import dispatch
from torchsep.corpus.job import Job, Outcome
from torchsep.corpus.worker import Worker
from torchsep.errors import InputError, import_extra

TASKS_PER_WORKER = 2
TASK_RETRIES = 3

_worker: Worker | None = None  # this process's own, which keeps its pipelines from task to task


def run_on_ray(work: Iterable[Batch | Outcome], job: Job, address: str, workers: int | None) -> Iterator[Outcome]:
    ray = _connect(address)
    try:
        yield from dispatch(work, _Cluster(ray, job, workers))
    finally:
        ray.shutdown()


class _Cluster:
    """A task takes one core, and a GPU if there are any. `workers` says how many run at once."""

    def __init__(self, ray: ModuleType, job: Job, workers: int | None) -> None:
        resources = ray.cluster_resources()
        cores, gpus = int(resources.get("CPU", 0)), 0 if job.device == "cpu" else int(resources.get("GPU", 0))
        if job.device.startswith("cuda") and not gpus:
            raise InputError("the Ray cluster has no GPU; leave out --device, or pass --device cpu")
        most = min(gpus or cores, cores)
        if workers is not None and workers > most:
            raise InputError(f"the Ray cluster has room for {most} workers, not {workers}")
        self.ray, self.in_flight = ray, workers or TASKS_PER_WORKER * max(1, most)
        self.job = replace(job, device="cuda" if gpus else "cpu")
        # Without max_calls=0, Ray ends a GPU's process after each task.
        remote = ray.remote(num_cpus=1, num_gpus=int(gpus > 0), max_retries=TASK_RETRIES, max_calls=0)
        self.task = remote(process_batches)

    def room(self) -> int:
        return self.in_flight

    def submit(self, batches: list[Batch]) -> Any:
        return self.task.remote(self.job, batches)

    def wait(self, running: list[Any]) -> tuple[Any, list[Outcome] | Exception]:
        reference = self.ray.wait(running)[0][0]
        try:
            return reference, self.ray.get(reference)
        except self.ray.exceptions.RayError as error:
            return reference, error


def process_batches(job: Job, batches: list[Batch]) -> list[Outcome]:
    global _worker
    if _worker is None or _worker.job != job:
        # OpenMP's threads wait for each other by spinning, so on a busy node two are many times slower than one.
        _worker = Worker(job, threads=1)
    return _worker.process(batches)


def _connect(address: str) -> ModuleType:
    if address == "local":
        # Read when Ray is imported. Despite its name, the first keeps Ray on loopback on every system.
        os.environ.update(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", RAY_USAGE_STATS_ENABLED="0")
    ray = import_extra("ray", "ray")
    quiet = {"log_to_driver": False, "logging_level": "ERROR"}
    if address != "local":
        try:
            ray.init(address, **quiet)
        except (ConnectionError, ValueError) as error:
            raise InputError(f"cannot reach Ray at {address}: {error}") from None
        return ray
    # Without a dashboard, this server runs only Ray's usage module, which asks cloud metadata
    # addresses where it is even when reporting is off. No setting leaves it out.
    with patch("ray._private.node.Node.start_api_server"):
        ray.init("local", include_dashboard=False, object_store_memory=2**27, **quiet)
    return ray
