"""The progress bar of a run."""

import threading
import time
from contextlib import suppress

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeRemainingColumn

from torchsep.corpus.files import FileResult
from torchsep.corpus.inputs import Inputs
from torchsep.errors import InputError


class Bar(Progress):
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
