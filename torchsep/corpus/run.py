"""A whole run: guard the output folder, hand the batches to workers, log the failures, write the index."""

import json
import os
import warnings
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from torchsep.corpus.commands import command_of
from torchsep.corpus.hardware import place_workers
from torchsep.corpus.inputs import FAILURES, RUN, Inputs
from torchsep.corpus.job import Job, Outcome
from torchsep.corpus.local_workers import run_in_processes
from torchsep.corpus.output_folder import Outdated, claim, overwriting, refuse_inputs_in_results, update_lists
from torchsep.corpus.plan import Batch, plan
from torchsep.corpus.ray_workers import run_on_ray
from torchsep.corpus.sharing import Shard, admitted
from torchsep.corpus.worker import Progress, Worker
from torchsep.errors import InputError, InputWarning
from torchsep.io.outputs.atomic import not_ours
from torchsep.io.outputs.fingerprint import stamp
from torchsep.io.outputs.index import is_failure_log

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
    stamps = {path: stamp([path]) for path in inputs.text_files()}
    if next(iter(Inputs(inputs.paths, inputs.output, inputs.merge)), None) is None:
        raise InputError(f"no recordings found in {', '.join(map(str, inputs.paths))}")
    for path in inputs.unused_turns():
        cure = "; pass it as --turns" * command_of(job.settings).takes_turns
        warnings.warn(f"whole recordings are processed, without the turns of {path}{cure}", InputWarning, 2)
    if (root := job.output) is None:
        yield from _while_there_is_hope(_outcomes_of(inputs, job, resources, progress))
    else:
        if job.overwrite and root.exists():
            refuse_inputs_in_results(root, inputs, job)
        writes_lists = inputs.is_corpus or job.settings.lists_turns or (root / RUN).exists()
        with admitted(root, inputs, job.settings, writes_lists):
            if writes_lists:
                yield from _with_lists(root, inputs, job, resources, progress)
            else:
                yield from _while_there_is_hope(_outcomes_of(inputs, job, resources, progress))
    for path, before in stamps.items():
        if stamp([path]) != before:
            raise InputError(f"{path} changed during the run; run the same command again to check the results by it")


def _with_lists(
    root: Path, inputs: Inputs, job: Job, resources: Resources, progress: Progress | None
) -> Iterator[Outcome]:
    if os.path.lexists(log := failure_log(root, inputs)) and not is_failure_log(log):
        raise not_ours(log)
    claim(root, job, inputs.text_files())
    shard, outdated, has_changed = Shard(root, *inputs.shard), Outdated(root), False
    shard.begin()
    log.unlink(missing_ok=True)
    with overwriting(root, job, inputs.shard) as job:
        for outcome in _while_there_is_hope(_outcomes_of(inputs, job, resources, progress)):
            recording = outcome.recording
            if outcome.error or outcome.result:
                is_outdated = bool(outcome.error) and job.is_outdated(recording)
                has_changed |= outdated.set(recording.name, is_outdated) or outcome.is_new
            if outcome.error:
                entry = {"name": recording.name, "input": recording.sources, "error": outcome.error}
                with log.open("a", encoding="utf-8") as file:
                    file.write(json.dumps(entry) + "\n")
            yield outcome
        shard.end(has_changed, lambda: update_lists(root, job))


def failure_log(root: Path, inputs: Inputs) -> Path:
    index, shards = inputs.shard
    return root / (f"{FAILURES}.jsonl" if shards == 1 else f"{FAILURES}.{index}-of-{shards}.jsonl")


def _outcomes_of(
    inputs: Inputs, job: Job, resources: Resources, progress: Progress | None
) -> Generator[Outcome, None, None]:
    """From Ray's workers, from other processes on this machine, or from this one."""

    def work(job: Job) -> Iterator[Batch | Outcome]:
        return plan(inputs, job, job.batch_mb * 10**6)

    if resources.ray_address is not None:
        yield from run_on_ray(
            work, job.on_shared_storage(), resources.ray_address, resources.workers, resources.batch_mb
        )
        return
    devices, batch_mb = place_workers(job.device, resources.workers or 1, resources.batch_mb)
    job = replace(job, device=devices[0], batch_mb=batch_mb)
    yield from run_in_processes(work(job), job, devices) if devices[1:] else Worker(job).stream(work(job), progress)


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
