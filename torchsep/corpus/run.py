"""A whole run: guard the output folder, do the work, log the failures, write the index."""

import json
import warnings
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from torchsep.corpus.batching import Batch, plan
from torchsep.corpus.claim import claim, overwriting
from torchsep.corpus.commands import command_of
from torchsep.corpus.hardware import share_memory
from torchsep.corpus.inputs import FAILURES, RUN, Inputs
from torchsep.corpus.job import Job, Outcome
from torchsep.corpus.local_workers import run_in_processes
from torchsep.corpus.ray_workers import run_on_ray
from torchsep.corpus.shards import Shard
from torchsep.corpus.worker import Progress, Worker
from torchsep.errors import InputError, InputWarning
from torchsep.io.outputs.index import write_index

HOPELESS = 5  # recordings in a row that every worker failed


@dataclass(frozen=True)
class Resources:
    """What a run may use. None of it is stored, so a rerun may change it."""

    workers: int | None = None
    ray_address: str | None = None
    batch_mb: int | None = None


def run(
    inputs: Inputs, job: Job, resources: Resources, progress: Progress | None = None
) -> Generator[Outcome, None, None]:
    """Yield each recording's outcome."""
    if next(iter(Inputs(inputs.paths, inputs.output, inputs.merge)), None) is None:
        raise InputError(f"no recordings found in {', '.join(map(str, inputs.paths))}")
    for path in inputs.unused_turns():
        cure = "; pass it as --turns" * (command_of(job.settings).takes_turns and path not in inputs.paths)
        warnings.warn(f"whole recordings are processed, without the turns of {path}{cure}", InputWarning, 2)
    root = job.output
    if root is None or not (inputs.is_corpus or job.settings.lists_turns or (root / RUN).exists()):
        yield from _while_there_is_hope(_outcomes(inputs, job, resources, progress))
        return
    lists, shard, log, has_added = claim(root, job), Shard(root, *inputs.shard), failure_log(root, inputs), False
    shard.begin()
    log.unlink(missing_ok=True)
    with overwriting(root, job, inputs.shard) as job:
        for outcome in _while_there_is_hope(_outcomes(inputs, job, resources, progress)):
            has_added |= outcome.is_new
            if outcome.error:
                entry = {"name": outcome.recording.name, "input": outcome.recording.sources, "error": outcome.error}
                with log.open("a", encoding="utf-8") as file:
                    file.write(json.dumps(entry) + "\n")
            yield outcome
        shard.end(has_added, lambda: write_index(root, lists))


def failure_log(root: Path, inputs: Inputs) -> Path:
    index, shards = inputs.shard
    return root / (f"{FAILURES}.jsonl" if shards == 1 else f"{FAILURES}.{index}-of-{shards}.jsonl")


def _while_there_is_hope(outcomes: Generator[Outcome, None, None]) -> Iterator[Outcome]:
    """A full disk ends the run, and so do workers that fail everything, since all the rest would fail too."""
    in_a_row = 0
    with closing(outcomes):
        for outcome in outcomes:
            if outcome.disk_full:
                raise InputError(f"{outcome.error}; free some space and run the same command again")
            in_a_row = 0 if outcome.is_new else in_a_row + outcome.blames_worker
            if in_a_row == HOPELESS:
                raise InputError(f"stopped, since every attempt fails: {outcome.error}")
            yield outcome


def _outcomes(
    inputs: Inputs, job: Job, resources: Resources, progress: Progress | None
) -> Generator[Outcome, None, None]:
    def work(job: Job) -> Iterator[Batch | Outcome]:
        return plan(inputs, job, job.batch_mb * 10**6)

    if resources.ray_address is not None:
        yield from run_on_ray(
            work, job.on_shared_storage(), resources.ray_address, resources.workers, resources.batch_mb
        )
        return
    workers, batch_mb = share_memory(job.device, resources.workers or 1, resources.batch_mb)
    job = replace(job, batch_mb=batch_mb)
    yield from run_in_processes(work(job), job, workers) if workers > 1 else Worker(job).stream(work(job), progress)
