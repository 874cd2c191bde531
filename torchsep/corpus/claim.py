"""An output folder's run.json: the settings that it is held to, and the lists in it that are ours."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import torchsep
from torchsep.corpus.commands import command_of
from torchsep.corpus.inputs import RUN
from torchsep.corpus.job import Job
from torchsep.errors import InputError, InputWarning
from torchsep.io.outputs.atomic import refuse_existing, staged_file
from torchsep.io.outputs.index import AUDIO_LISTS, KALDI_LISTS, SUPERVISIONS, results_below
from torchsep.io.outputs.results import read_json, write_json


def claim(root: Path, job: Job) -> list[str]:
    """Record the settings, which bind a rerun once there is a result. Returns the lists that are to be written."""
    stored, wanted = read_json(root / RUN), command_of(job.settings).lists(job.settings)
    if stored is None:
        for name in AUDIO_LISTS:
            refuse_existing(root / name, job.overwrite)
    elif not job.overwrite and next(results_below(root), None) is not None:
        job.settings.check_same(stored, root)
    ours = (stored or {}).get("lists", ())
    # Lists of turns may be someone's only transcripts, so not even --overwrite replaces them.
    foreign = [name for name in wanted if name not in (*AUDIO_LISTS, *ours) and (root / name).exists()]
    if foreign and job.settings.lists_turns:
        raise InputError(f"{root / foreign[0]} was not written by torchsep; give the results a folder of their own")
    for name in foreign:
        warnings.warn(f"{root / name} was not written by torchsep, and is left as it is", InputWarning, 2)
    lists = [name for name in wanted if name not in foreign]
    for stale in {SUPERVISIONS, *KALDI_LISTS}.intersection(ours).difference(lists):
        (root / stale).unlink(missing_ok=True)
    if stored is None or (stored.get("settings"), ours) != (job.settings.as_json(), lists):
        with staged_file(root / RUN) as temporary:
            write_json(temporary, {"settings": job.settings.as_json(), "lists": lists})
    return lists


@contextmanager
def overwriting(root: Path, job: Job, shard: tuple[int, int]) -> Iterator[Job]:
    """A mark stays until the run has ended, so that the same command with --overwrite can carry on after a break."""
    mark = root / ".overwriting.{}-of-{}".format(*shard)
    command = json.dumps([torchsep.__version__, job.settings.as_json()])
    if job.overwrite and not (mark.exists() and mark.read_text() == command):
        with staged_file(mark) as temporary:
            temporary.write_text(command)
    # The file system's own clock stamps both the mark and the results.
    yield replace(job, overwriting_since_ns=mark.stat().st_mtime_ns) if job.overwrite else job
    mark.unlink(missing_ok=True)
