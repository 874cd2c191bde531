"""torchsep locate"""

from pathlib import Path
from typing import Annotated

import typer

from torchsep.cli import options
from torchsep.cli.run_options import RunOptions, with_run_options


@with_run_options
def locate(
    run: RunOptions,
    inputs: options.InputPaths,
    array: options.Array,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Also write result.json files here.")] = None,
    sources: options.Sources = None,
    preset: options.PresetOption = options.Preset.quality,
    track: options.Track = False,
    allow_wide: options.AllowWide = False,
) -> None:
    """Print the direction of each talker."""
    from torchsep.cli.running import execute, list_inputs, make_job
    from torchsep.corpus.job import Settings
    from torchsep.geometry import MicArray

    settings = Settings("locate", preset.value, num_sources=sources, track=track)
    job = make_job(settings, MicArray.load(array, allow_wide=allow_wide), output, run)
    recordings = list_inputs(inputs, output, True, run)
    execute(recordings, job, run)
