"""What `separate`, `dereverb` and `locate` share: the job, its progress bar and its summary."""

import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeRemainingColumn

from torchsep.cli.options import parse_channels, parse_shard
from torchsep.cli.printing import direction_text, say, talker_text, warn
from torchsep.cli.run_options import RunOptions
from torchsep.corpus.commands import command_of
from torchsep.corpus.hardware import check_device_name, choose_device
from torchsep.corpus.inputs import Inputs
from torchsep.corpus.job import Job, Outcome, Settings
from torchsep.corpus.run import Resources, failure_log, run
from torchsep.errors import InputError, import_extra
from torchsep.geometry import MicArray

LISTED = 20  # past this many recordings, only warnings and failures are printed


def list_inputs(paths: list[Path], output: Path | None, merge: bool | None, options: RunOptions) -> Inputs:
    return Inputs(tuple(paths), output, merge, options.allow_commands, parse_shard(options.shard))


def make_job(settings: Settings, array: MicArray | None, output: Path | None, options: RunOptions) -> Job:
    """Whatever is wrong with the settings themselves is refused here, before any work."""
    settings = replace(settings, channels=parse_channels(options.channels))
    if array is not None:
        settings = replace(settings, microphones=(array.positions.round(decimals=7) + 0.0).tolist())
        if settings.channels is not None and len(settings.channels) != len(array):
            raise InputError(
                f"--channels names {len(settings.channels)} channels, but the array has {len(array)} microphones"
            )
    if settings.report:
        import_extra("matplotlib", "plots")
    if output is not None and output.exists() and not output.is_dir():
        raise InputError(f"{output} is a file; the output must be a folder")
    command_of(settings)(settings, settings.sample_rate or 16000, "cpu")
    # On Ray, the devices that count are the cluster's.
    device = (choose_device if options.ray is None else check_device_name)(options.device)
    return Job(
        settings, output and output.absolute(), options.overwrite, device, None if array is None else array.channels
    )


def execute(inputs: Inputs, job: Job, options: RunOptions) -> None:
    """Run, and exit with status 1 if any recording failed."""
    inputs = replace(inputs, reserved=command_of(job.settings).lists(job.settings))
    resources = Resources(options.workers, options.ray, options.batch_mb)
    counts: Counter[str] = Counter()
    with (bar := _Bar(inputs)):
        try:
            for outcome in run(inputs, job, resources, bar.within_recording):
                counts[
                    "failed" if outcome.error else "done" if outcome.is_new else "kept" if outcome.result else "skipped"
                ] += 1
                _print_outcome(outcome, job, listed=counts.total() <= LISTED or job.output is None)
                bar.after_recording(outcome)
        except KeyboardInterrupt:
            warn("interrupted; run the same command again to carry on")
            raise typer.Exit(130) from None
    if inputs.is_corpus:
        summary = f"{counts['done']} done, {counts['kept']} done before, {counts['failed']} failed"
        summary += f", {counts['skipped']} skipped" * bool(counts["skipped"]) + f"; {bar.speed_text()}"
        if counts["failed"] and job.output is not None:
            summary += f"; the causes are in {failure_log(job.output, inputs)}"
        warn(summary)
    if counts["failed"] or set(+counts) == {"skipped"}:
        raise typer.Exit(1)


def _print_outcome(outcome: Outcome, job: Job, listed: bool) -> None:
    name, result = outcome.recording.name, outcome.result
    if outcome.error:
        sources = outcome.recording.sources
        named = not sources or any(source in outcome.error for source in sources)
        warn(f"error: {outcome.error}" if named else f"error: {sources[0]}: {outcome.error}")
        return
    if not result:
        warn(f"warning: skipped {outcome.recording.sources[0]}: {outcome.recording.skip}")
        return
    for text in () if outcome.skipped else result["warnings"]:
        warn(f"warning: {name}: {text}")
    if not listed:
        return
    place = name if job.output is None else job.output / name
    say(f"{place}: done before, and kept (--overwrite redoes it)" if outcome.skipped else f"{place}:")
    if "file" in result:
        say(f"  {result['file']}")
    elif not result["sources"]:
        say("  no talkers")
    for index, source in enumerate(result.get("sources", ())):
        label = "  ".join(source[key] for key in ("file", "speaker") if key in source) or f"talker {index}"
        clips = [clip for clip in result.get("clips", ()) if clip["speaker"] == source["speaker"]]
        say(f"  {label}  {talker_text(result, index)}" + f"; clips: {len(clips)}" * ("clips" in result))
        for point in source.get("track", ()) if job.output is None else ():
            say(f"    {point['time_s']:8.2f} s  {direction_text(point)}")


class _Bar(Progress):
    """The list is counted in the background, so that work starts at once."""

    def __init__(self, inputs: Inputs) -> None:
        console = Console(stderr=True)
        columns = SpinnerColumn(), BarColumn(), TaskProgressColumn(), TextColumn("{task.description}")
        super().__init__(
            *columns,
            TimeRemainingColumn(),
            TextColumn("left"),
            console=console,
            transient=True,
            disable=not console.is_terminal,
            redirect_stdout=Console().is_terminal,
            refresh_per_second=4,
            speed_estimate_period=600,
        )
        self.bar = self.add_task("starting", total=None)
        self.start_s, self.audio_s, self.recordings, self.skipped = time.monotonic(), 0.0, 0, 0
        self.listed: int | None = None
        if console.is_terminal:
            threading.Thread(target=self._count, args=(inputs,), daemon=True).start()

    def after_recording(self, outcome: Outcome) -> None:
        # Finished recordings cost nothing, and would make the time left look short.
        self.skipped += outcome.skipped
        self.recordings += not outcome.skipped
        self.audio_s += 0 if outcome.skipped else outcome.duration_s
        self.within_recording(0, 1)

    def within_recording(self, done_s: float, duration_s: float) -> None:
        total = None if self.listed is None else self.listed - self.skipped
        self.update(
            self.bar, total=total, completed=self.recordings + done_s / duration_s, description=self.speed_text(done_s)
        )

    def speed_text(self, more_s: float = 0) -> str:
        audio_s = self.audio_s + more_s
        return f"{audio_s / 3600:.3f} h of audio at {audio_s / (time.monotonic() - self.start_s):.1f} times real time"

    def _count(self, inputs: Inputs) -> None:
        with suppress(InputError):  # the run itself reports it
            self.listed = sum(1 for _ in inputs)
