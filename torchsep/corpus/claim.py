"""An output folder's run.json: the settings that it is held to, and the lists in it that are ours."""

import warnings
from pathlib import Path

from torchsep.corpus.commands import command_of
from torchsep.corpus.inputs import RUN
from torchsep.corpus.job import Job
from torchsep.errors import InputError, InputWarning
from torchsep.io.atomic import refuse_existing, staged_file
from torchsep.io.index import AUDIO_LISTS, KALDI_LISTS, SUPERVISIONS
from torchsep.io.results import read_json, write_json


def claim(root: Path, job: Job) -> list[str]:
    """Record the settings in a new folder, and hold a rerun to them. Returns the lists that the run is to write."""
    stored, wanted = read_json(root / RUN), command_of(job.settings).lists(job.settings)
    if stored is None:
        for name in AUDIO_LISTS:
            refuse_existing(root / name, job.overwrite)
    elif not job.overwrite:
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
    if job.overwrite or lists != ours:
        with staged_file(root / RUN) as temporary:
            write_json(temporary, {"settings": job.settings.as_json(), "lists": lists})
    return lists
