"""Workers as Ray actors. Placing them, restarting them and retrying their tasks is left to Ray."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from types import ModuleType
from unittest.mock import patch

from torchsep.corpus.batching import Batch
from torchsep.corpus.dispatch import dispatch
from torchsep.corpus.job import Job, Outcome
from torchsep.corpus.worker import Worker
from torchsep.errors import InputError, import_extra

CORES_PER_ACTOR = 2
TASK_RETRIES = 3


def run_on_ray(work: Iterable[Batch | Outcome], job: Job, address: str, workers: int | None) -> Iterator[Outcome]:
    """One actor for each GPU, or else for each pair of cores, unless `workers` says how many."""
    ray = _connect(address)
    try:
        resources = ray.cluster_resources()
        cores, gpus = int(resources.get("CPU", 0)), 0 if job.device == "cpu" else int(resources.get("GPU", 0))
        if job.device.startswith("cuda") and not gpus:
            raise InputError("the Ray cluster has no GPU; leave out --device, or pass --device cpu")
        most = min(gpus or cores, cores)
        workers = workers or (most if gpus else max(1, cores // CORES_PER_ACTOR))
        if workers > most:
            raise InputError(f"the Ray cluster has room for {most} workers, not {workers}")
        threads = min(CORES_PER_ACTOR, cores // workers)
        remote = ray.remote(num_cpus=threads, num_gpus=int(gpus > 0), max_restarts=-1, max_task_retries=TASK_RETRIES)
        actor = remote(Worker)
        actors = [actor.remote(replace(job, device="cuda" if gpus else "cpu"), threads) for _ in range(workers)]
        yield from dispatch(work, workers, lambda index, batches: actors[index].process.remote(batches).future())
    finally:
        ray.shutdown()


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
