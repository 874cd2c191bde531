"""What the commands add to `process_files`: printed results, a progress bar and a summary."""

import json
import threading
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeRemainingColumn

from torchsep.cli.options import RunOptions, parse_channels, parse_shard
from torchsep.cli.printing import direction_text, say, talker_text, trust_text, warn
from torchsep.corpus.files import FileResult, process_files
from torchsep.corpus.hardware import default_workers
from torchsep.corpus.inputs import Inputs
from torchsep.corpus.run import failure_log
from torchsep.errors import InputError
from torchsep.io.outputs.results import FORMAT_VERSION, TRANSCRIPTS

LISTED = 20  # past this many recordings, only warnings and failures are printed


def execute(paths: Sequence[Path], output: Path | None, run: RunOptions, as_json: bool = False, **own: Any) -> None:
    """`own` are the command's further arguments to `process_files`. Exits with status 1 if any recording failed."""
    shard, counts = parse_shard(run.shard), Counter[str]()
    listed = Inputs(tuple(paths), output, own.get("merge", True), run.allow_commands, shard)

    def take(done: FileResult) -> None:
        counts[done.status] += 1
        _print_faults(done)
        if done.result and as_json:
            say(json.dumps({"name": done.name, "format_version": FORMAT_VERSION, **done.result}))
        elif done.result and (counts.total() <= LISTED or output is None):
            _print_result(done)
        bar.after_recording(done)

    with (bar := Bar(listed)):
        shared: dict[str, Any] = vars(run) | {"channels": parse_channels(run.channels), "shard": shard}
        if run.workers is None and run.ray is None:
            shared["workers"] = default_workers(listed, run.device)
        try:
            process_files(paths, output, on_result=take, on_progress=bar.within_recording, **shared, **own)
        except KeyboardInterrupt:
            warn("interrupted; run the same command again to carry on")
            raise typer.Exit(130) from None
    if listed.is_corpus:
        summary = f"{counts['done']} done, {counts['kept']} done before, {counts['failed']} failed"
        summary += f", {counts['skipped']} skipped" * bool(counts["skipped"]) + f"; {bar.speed_text()}"
        if counts["failed"] and output is not None:
            summary += f"; the causes are in {failure_log(output.absolute(), listed)}"
        warn(summary)
    if counts["failed"] or set(+counts) == {"skipped"}:
        raise typer.Exit(1)


def _print_faults(done: FileResult) -> None:
    if done.status == "skipped":
        warn(f"warning: skipped {done.input[0]}: {done.error}")
    elif done.error:
        named = not done.input or any(source in done.error for source in done.input)
        warn(f"error: {done.error}" if named else f"error: {done.input[0]}: {done.error}")
    for text in done.result["warnings"] if done.status == "done" else ():
        warn(f"warning: {done.name}: {text}")


def _print_result(done: FileResult) -> None:
    place, result = done.folder or done.name, done.result
    say(f"{place}: done before, and kept (--overwrite redoes it)" if done.status == "kept" else f"{place}:")
    if "file" in result:
        say(f"  {result['file']}")
    elif not result["sources"]:
        say("  no talkers")
    for index, source in enumerate(result.get("sources", ())):
        label = "  ".join(source[key] for key in ("file", "speaker") if key in source) or f"talker {index}"
        clips = [clip for clip in result.get("clips", ()) if clip["speaker"] == source["speaker"]]
        text = talker_text(result, index) + trust_text(source)
        say(f"  {label}  {text}" + f"; clips: {len(clips)}" * ("clips" in result))
        for point in source.get("track", ()) if done.folder is None else ():
            say(f"    {point['time_s']:8.2f} s  {direction_text(point)}")
    if "transcript" in result:
        words = sum(len(turn["words"].split()) for source in result["sources"] for turn in source["turns"])
        say(f"  {', '.join(TRANSCRIPTS)}  {words} words")


class Bar(Progress):
    """A run's progress. The list is counted in the background, so that work starts at once."""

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

    def after_recording(self, done: FileResult) -> None:
        # Finished recordings cost nothing, and would make the time left look short.
        is_free = done.status in ("kept", "skipped")
        self.skipped += is_free
        self.recordings += not is_free
        self.audio_s += done.result["num_samples"] / done.result["sample_rate"] if done.status == "done" else 0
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
