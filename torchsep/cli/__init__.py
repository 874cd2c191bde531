"""The command line: parsing and printing. Commands import torch only once they run."""

import atexit
import gc
import warnings
from typing import Annotated, Any

import typer

import torchsep
from torchsep.cli import arrays, demo, evaluate, processing, simulate, stream
from torchsep.cli.printing import say, warn
from torchsep.errors import InputError, describe

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    processing.separate,
    processing.transcribe,
    processing.dereverb,
    processing.locate,
    stream.stream,
    demo.demo,
    arrays.arrays,
    evaluate.evaluate,
    simulate.simulate,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        say(f"torchsep {torchsep.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", metavar="", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """One dry track for each talker, with directions, from a multichannel recording."""


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    warn(f"warning: {message}")


def collect_garbage_seldom() -> None:
    """Python would spend a second on searching torch's many objects for cycles, at its import and at the exit."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # the process is the command's own
        collect_garbage_seldom()
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="torchsep")
        except (InputError, OSError) as error:
            warn(f"error: {describe(error)}")
            raise SystemExit(1) from None
