"""A whole run: guard the output folder, do the work, log the failures, write the index."""

import json
import warnings
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from torchsep.corpus.batching import plan
from torchsep.corpus.claim import claim
from torchsep.corpus.commands import command_of
from torchsep.corpus.hardware import CPU_BATCH_MB, GPU_BATCH_MB, share_memory
from torchsep.corpus.inputs import FAILURES, RUN, Inputs
from torchsep.corpus.job import Job, Outcome
from torchsep.corpus.local_workers import run_in_processes
from torchsep.corpus.ray_workers import run_on_ray
from torchsep.corpus.worker import Progress, Worker
from torchsep.errors import InputError, InputWarning
from torchsep.io.index import write_index

SHARDS = ".shards"


@dataclass(frozen=True)
class Resources:
    """What a run may use. None of it is stored, so a rerun may change it."""

    workers: int | None = None
    ray_address: str | None = None
    batch_mb: int | None = None


def run(inputs: Inputs, job: Job, resources: Resources, progress: Progress | None = None) -> Iterator[Outcome]:
    """Yield each recording's outcome. A full disk ends the run, since all the rest would fail too."""
    for path in inputs.unused_turns():
        cure = "; pass it as --turns" * (command_of(job.settings).takes_turns and path not in inputs.paths)
        warnings.warn(f"whole recordings are processed, without the turns of {path}{cure}", InputWarning, 2)
    if next(iter(Inputs(inputs.paths, inputs.output, inputs.merge)), None) is None:
        raise InputError(f"no recordings found in {', '.join(map(str, inputs.paths))}")
    is_listed = inputs.is_corpus or job.settings.lists_turns
    root = job.output if job.output is not None and (is_listed or (job.output / RUN).exists()) else None
    if root is not None:
        lists = claim(root, job)
        failure_log(root, inputs).unlink(missing_ok=True)
    with closing(_outcomes(inputs, job, resources, progress)) as outcomes:
        for outcome in outcomes:
            if outcome.disk_full:
                raise InputError(f"{outcome.error}; free some space and run the same command again")
            if outcome.error and root is not None:
                entry = {"name": outcome.recording.name, "input": outcome.recording.sources, "error": outcome.error}
                with failure_log(root, inputs).open("a", encoding="utf-8") as log:
                    log.write(json.dumps(entry) + "\n")
            yield outcome
    if root is not None and _is_last_shard(root, *inputs.shard):
        write_index(root, lists)


def failure_log(root: Path, inputs: Inputs) -> Path:
    index, shards = inputs.shard
    return root / (f"{FAILURES}.jsonl" if shards == 1 else f"{FAILURES}.{index}-of-{shards}.jsonl")


def _outcomes(
    inputs: Inputs, job: Job, resources: Resources, progress: Progress | None
) -> Generator[Outcome, None, None]:
    if resources.ray_address is not None:
        job = replace(job, batch_mb=resources.batch_mb or (GPU_BATCH_MB if "cuda" in job.device else CPU_BATCH_MB))
        yield from run_on_ray(plan(inputs, job, job.batch_mb * 10**6), job, resources.ray_address, resources.workers)
        return
    workers, batch_mb = share_memory(job.device, resources.workers or 1, resources.batch_mb)
    work = plan(inputs, job := replace(job, batch_mb=batch_mb), batch_mb * 10**6)
    if workers > 1:
        yield from run_in_processes(work, job, workers)
    else:
        yield from Worker(job).stream(work, progress)


def _is_last_shard(root: Path, index: int, shards: int) -> bool:
    """Each shard leaves its mark before it looks, so the last to finish sees them all."""
    if shards == 1:
        return True
    (root / SHARDS).mkdir(exist_ok=True)
    (root / SHARDS / f"{index}-of-{shards}").touch()
    return all((root / SHARDS / f"{other}-of-{shards}").exists() for other in range(shards))
