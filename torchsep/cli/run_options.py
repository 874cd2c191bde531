"""The options of `separate`, `dereverb` and `locate` that say how a run goes, declared once."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from typing import Annotated, Any

from torchsep.cli import options
from torchsep.cli.options import CORPUS, option


@dataclass(frozen=True)
class RunOptions:
    channels: options.Channels = None
    device: options.Device = "auto"
    overwrite: options.Overwrite = False
    workers: Annotated[
        int | None,
        option(CORPUS, "--workers N", "Processes (by default one a GPU, or up to one a core), or Ray tasks.", min=1),
    ] = None
    shard: Annotated[str | None, option(CORPUS, "--shard I/N", "Take every Nth recording.")] = None
    ray: Annotated[str | None, option(CORPUS, "--ray ADDRESS", "Run on Ray; `local` starts one.")] = None
    batch_mb: Annotated[
        int | None, option(CORPUS, "--batch-mb MB", "Memory for a batch; 500, or by a GPU's free memory.", min=1)
    ] = None
    allow_commands: Annotated[bool, option(CORPUS, "--allow-commands", "Run the shell commands in a list.")] = False


def with_run_options(command: Callable[..., None]) -> Callable[..., None]:
    """Shows typer the fields of `RunOptions` in place of the command's first parameter, which receives them."""

    @wraps(command)
    def expanded(**arguments: Any) -> None:
        command(RunOptions(**{field.name: arguments.pop(field.name) for field in fields(RunOptions)}), **arguments)

    _, *own = inspect.signature(command).parameters.values()
    parameters = [*own, *inspect.signature(RunOptions).parameters.values()]
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded
