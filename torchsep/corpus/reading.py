"""Opens a batch's recordings, and reads those that are taken in one piece."""

import os
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from torchsep.corpus.commands import select_channels
from torchsep.corpus.item import Item, checked_blocks
from torchsep.corpus.job import Job, Outcome
from torchsep.corpus.plan import Batch
from torchsep.errors import InputError
from torchsep.io.audio.recording import Recording, open_recording
from torchsep.io.lists.turns import counted_from, fitted
from torchsep.io.outputs.fingerprint import fingerprint


def read_member(job: Job, batch: Batch, recording: Recording) -> list[Item | Outcome]:
    """A recording that is finished already may give both: its outcome, and an item that is not wanted."""
    loaded, wanted = list[Item | Outcome](), recording.name not in batch.finished
    try:
        # A worker that died may have finished part of its batch before this retry.
        if wanted and (result := job.finished(recording)) is not None:
            loaded.append(Outcome(recording, result))
            wanted = False
        loaded.append(_read(job, recording, wanted))
    except Exception as error:
        loaded += [_failure(batch, recording, error)] * wanted
    return loaded


def _failure(batch: Batch, recording: Recording, error: Exception) -> Outcome:
    """A file that opened where the run was planned, and does not here, is missing from this worker alone."""
    outcome = Outcome.failure(recording, error)
    if any(part.is_command for part in recording.parts):
        return outcome
    is_lacking = outcome.blames_worker or not all(os.access(part.path, os.R_OK) for part in recording.parts)
    return replace(outcome, blames_worker=is_lacking and recording.name in batch.readable)


def _read(job: Job, recording: Recording, wanted: bool) -> Item:
    known = fingerprint(recording) if wanted and not recording.problem else None
    with ExitStack() as stack:
        audio = stack.enter_context(open_recording(recording))
        reference = select_channels(job, audio)
        item = Item(recording, audio, wanted, job.rate(audio.sample_rate), known, reference)
        turns = counted_from(recording.turns, recording.span_s[0]) if recording.span_s else recording.turns
        item.turns, item.warnings = fitted(turns, audio.duration_s) if turns else ([], [])
        if recording.turns and not item.turns:
            raise InputError(f"none of its turns can be used: {'; '.join(item.warnings)}")
        if not job.is_blockwise(audio):
            blocks = list(checked_blocks(audio))
            item.waveform = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, -1)
        item.cleanup = stack.pop_all()
    return item
