"""Work as plain Ray tasks: on the caller's own Ray, a cluster at an address, or one on this machine alone."""

import os
import pickle
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any
from unittest.mock import patch

from torchsep.corpus.dispatch import dispatch
from torchsep.corpus.hardware import default_batch_mb
from torchsep.corpus.job import Job, Outcome
from torchsep.corpus.plan import Batch
from torchsep.corpus.worker import Worker
from torchsep.errors import InputError, InputWarning, describe, import_extra

TASKS_PER_WORKER = 2  # those that wait tell an autoscaler to add nodes
FEWEST_IN_FLIGHT = 4
GPUS_IN_USE, FAULTY = "TORCHSEP_PROCESS_GPUS", "faulty"  # a variable of each process, and what a fault sets it to
LOOK_EVERY_S, PATIENCE_S, SHUN_S = 2.0, 10.0, 300.0

_worker: Worker | None = None  # this process's own, which keeps its pipelines from task to task

_QUIET = {"log_to_driver": False, "logging_level": "ERROR"}
# For the processes that Ray starts. Despite its name, the first keeps Ray on loopback on every system.
_LOCAL_ONLY = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}


def run_on_ray(
    plan: Callable[[Job], Iterable[Batch | Outcome]], job: Job, address: str, workers: int | None, batch_mb: int | None
) -> Iterator[Outcome]:
    with ray_session(address) as ray:
        device = _device(job.device, "GPU" in ray.cluster_resources(), can_grow=address != "local")
        job = replace(job, device=device, batch_mb=batch_mb or default_batch_mb(device))
        with closing(_Cluster(ray, job, workers)) as cluster:
            yield from dispatch(plan(job), cluster)


@contextmanager
def ray_session(address: str) -> Iterator[ModuleType]:
    """A Ray that the caller has started is used whatever the address, and left running."""
    ray = import_extra("ray", "ray")
    with ExitStack() as stack:
        if not ray.is_initialized():
            if address == "local":
                stack.enter_context(_local_only())
            stack.callback(ray.shutdown)
            _connect(ray, address)
        yield ray


def _connect(ray: ModuleType, address: str) -> None:
    if address == "local":
        ray.init("local", include_dashboard=False, object_store_memory=2**27, **_QUIET)
        return
    if address.startswith("ray://"):
        import_extra("grpc", "ray")
    try:
        ray.init(address, **_QUIET)
    except (ConnectionError, ValueError) as error:
        raise InputError(f"cannot reach Ray at {address}: {error}") from None


@contextmanager
def _local_only() -> Iterator[None]:
    """Undone afterwards, since the caller may go on to start a Ray of another kind."""
    with (
        patch.dict(os.environ, _LOCAL_ONLY),
        # This process read the variable when it imported Ray, which may be long ago.
        patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
        # Without a dashboard, this server runs only Ray's usage module, which asks cloud metadata
        # addresses where it is even when reporting is off. No setting leaves it out.
        patch("ray._private.node.Node.start_api_server"),
    ):
        yield


def _device(asked: str, has_gpus: bool, can_grow: bool) -> str:
    if asked.startswith("cuda") and not (has_gpus or can_grow):
        raise InputError("this machine's Ray has no GPU; leave out --device, or pass --device cpu")
    if asked.startswith("cuda:"):
        warnings.warn(f"Ray hands out the GPUs, so --device {asked} is taken as cuda", InputWarning, 2)
    return "cuda" if asked.startswith("cuda") or (asked == "auto" and has_gpus) else "cpu"


class _Cluster:
    """A task takes one core, and one GPU on CUDA. `workers` says how many run at once."""

    def __init__(self, ray: ModuleType, job: Job, workers: int | None) -> None:
        def torchsep_task(payload: bytes) -> tuple[str | None, Any]:
            """Names its node if that is at fault, and gives None if its process is unfit.

            It is sent by value, for a node that cannot import torchsep.
            """
            import ray

            # Only a new process mends a stuck CUDA context, or can take another GPU than its first.
            if os.environ.setdefault(GPUS_IN_USE, gpus := str(ray.get_gpu_ids())) != gpus:
                return None, None
            try:
                from torchsep.corpus.ray_workers import process_batches

                ended: Any = process_batches(*pickle.loads(payload))
            except Exception as error:
                ended = f"a worker on {ray.util.get_node_ip_address()} failed: {type(error).__name__}: {error}"
            if not isinstance(ended, str) and not any(outcome.blames_worker for outcome in ended):
                return None, ended
            os.environ[GPUS_IN_USE] = FAULTY
            return ray.get_runtime_context().get_node_id(), ended

        self.ray, self.job, self.workers = ray, job, workers
        self.needs = {"CPU": 1, "GPU": 1} if job.device == "cuda" else {"CPU": 1}
        # Ray's own retries would multiply ours, and repeat a batch that is too large before we split it.
        remote = partial(ray.remote, num_cpus=1, num_gpus=self.needs.get("GPU", 0), max_retries=0)
        # Without max_calls=0, Ray ends a GPU's process after each task. With 1, it ends one that is unfit.
        self.task, self.probe = remote(max_calls=0)(torchsep_task), remote(max_calls=0)(lambda: None)
        self.last_task, self.was_unfit = remote(max_calls=1)(lambda payload: torchsep_task(payload)), False
        self.shunned: dict[str, float] = {}  # faulty nodes, and until when
        self.slots: dict[str, int] = {}
        self.unfinished: set[Any] = set()
        self.looked_s, self.longest_wait_s, self.has_run = -LOOK_EVERY_S, 0.0, False

    def room(self) -> int:
        return self.workers or max(FEWEST_IN_FLIGHT, TASKS_PER_WORKER * sum(self._slots().values()))

    def submit(self, batches: list[Batch]) -> Any:
        if not self.has_run:
            # A task that takes no time shows whether a wait is for resources, or just for a long recording.
            self._first_ready([self.probe.remote()], PATIENCE_S)
            self.has_run = True
        shunned = {node for node, until_s in self.shunned.items() if until_s > time.monotonic()}
        elsewhere = {"label_selector": {"ray.io/node-id": f"!in({','.join(shunned)})"}}
        options = elsewhere if shunned and self._slots().keys() - shunned else {}
        task, self.was_unfit = self.last_task if self.was_unfit else self.task, False
        self.unfinished.add(reference := task.options(**options).remote(pickle.dumps((self.job, batches))))
        return reference

    def wait(self, running: list[Any]) -> tuple[Any, list[Outcome] | str | None]:
        start_s = time.monotonic()
        reference = self._first_ready(running, PATIENCE_S + 5 * (self.longest_wait_s or float("inf")))
        self.longest_wait_s = max(self.longest_wait_s, time.monotonic() - start_s)
        self.unfinished.remove(reference)
        try:
            node, ended = self.ray.get(reference)
        except self.ray.exceptions.RayError as error:
            return reference, describe(error)
        self.was_unfit = ended is None
        if node is not None:
            self.shunned[node] = time.monotonic() + SHUN_S
        return reference, ended

    def close(self) -> None:
        """The caller's own Ray lives on, and must not go on writing for a run that has stopped."""
        for reference in self.unfinished:
            self.ray.cancel(reference, force=True)

    def _first_ready(self, references: list[Any], patience_s: float) -> Any:
        """Says once what is lacking, if there is no node for a task, or if the wait grows long and none is free."""
        start_s, has_said = time.monotonic(), False
        while not (ready := self.ray.wait(references, timeout=LOOK_EVERY_S)[0]):
            if not has_said and (not self._slots() or time.monotonic() - start_s > patience_s):
                total, free = self.ray.cluster_resources(), self.ray.available_resources()
                for name in (name for name in self.needs if free.get(name, 0) < 1):
                    text = (
                        f"waiting for Ray to provide a {name}: the cluster has {total.get(name, 0):g}, and none is free"
                    )
                    warnings.warn(text, InputWarning, 2)
                    has_said = True
        return ready[0]

    def _slots(self) -> dict[str, int]:
        """How many tasks each node could run. The cluster may grow and shrink."""
        if time.monotonic() - self.looked_s > LOOK_EVERY_S:
            nodes = (node for node in self.ray.nodes() if node["Alive"])
            slots = {node["NodeID"]: int(min(node["Resources"].get(name, 0) for name in self.needs)) for node in nodes}
            self.slots, self.looked_s = {node: count for node, count in slots.items() if count}, time.monotonic()
        return self.slots


def process_batches(job: Job, batches: list[Batch]) -> list[Outcome]:
    global _worker
    if _worker is None or _worker.job != job:
        # OpenMP's threads wait for each other by spinning, so on a busy node two are many times slower than one.
        _worker = Worker(job, threads=1)
    return _worker.process(batches)
