"""Makes one recording's folder of results, whole or not at all."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import torchsep
from torchsep.corpus.commands import Command
from torchsep.corpus.item import Item
from torchsep.corpus.job import Job
from torchsep.corpus.packaging import choose_gain, package, write_microphone
from torchsep.errors import InputError
from torchsep.findings import messages
from torchsep.io.lists.turns import digest
from torchsep.io.outputs.atomic import staged_folder
from torchsep.io.outputs.fingerprint import input_stamp
from torchsep.io.outputs.report import write_report
from torchsep.io.outputs.results import REPORT, RESULT, own_files, write_json
from torchsep.pipeline.windows import Step

Feed = Callable[[Callable[[Step], None]], None]
"""Passes a recording's steps, in order, to the function that it is given."""


def save(job: Job, command: Command, item: Item, feed: Feed, notes: list[str]) -> dict[str, Any]:
    """Returns the content of result.json. `notes` on the run itself go among its warnings."""
    recording, audio = item.recording, item.audio
    with _staging(job, recording.name) as folder:
        writer = command.writer(folder, job.settings, item.sample_rate, command.pipeline.stft.hop_length)
        feed(writer.add)
        findings = item.findings + writer.findings
        known: dict[str, Any] = {
            "id": recording.id,
            "input_span_s": recording.span_s,
            "turns_digest": digest(recording.turns),
        }
        known |= item.fingerprint._asdict() if item.fingerprint else {}
        result = {
            **writer.finish(item),
            "sample_rate": item.sample_rate,
            "num_samples": writer.samples,
            "input": recording.sources,
            "channels": list(audio.channels),
            "warnings": audio.warnings + item.warnings + notes + messages(findings, audio.channels),
            **{key: value for key, value in known.items() if value is not None},
            "settings": job.settings.as_json(),
            "torchsep_version": torchsep.__version__,
        }
        if folder is not None:
            choose_gain(result, job.settings, writer.peak)
            package(folder, result, job.settings)
            if job.settings.report:
                best = result["reference_channel"]
                channel = 0 if best is None else audio.channels.index(best)
                write_microphone(folder, result, (block[channel].numpy() for block in item.blocks()))
                write_report(folder / REPORT, recording.name, result)
            write_json(folder / RESULT, result)
        if item.fingerprint and item.fingerprint.input_stamp != input_stamp(recording):
            raise InputError(f"{recording.sources[0]} changed while it was processed; run the same command again")
    return result


def _staging(job: Job, name: str) -> AbstractContextManager[Path | None]:
    if job.output is None:
        return nullcontext()
    is_ours = own_files(job.output / name).__contains__ if job.overwrite else None
    return staged_folder(job.output, name, is_ours, RESULT)
