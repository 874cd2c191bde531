"""torchsep locate"""

from pathlib import Path
from typing import Annotated

from torchsep.cli import options
from torchsep.cli.options import OUTPUT, option
from torchsep.cli.run_options import RunOptions, with_run_options


@with_run_options
def locate(
    run: RunOptions,
    inputs: options.InputPaths,
    array: options.Array,
    output: Annotated[Path | None, option(OUTPUT, "--output -o DIR", "Also write result.json files here.")] = None,
    sources: options.Sources = None,
    preset: options.PresetOption = options.Preset.quality,
    track: options.Track = False,
    allow_wide: options.AllowWide = False,
    json: Annotated[bool, option(OUTPUT, "--json", "Print a line of JSON for each recording.")] = False,
) -> None:
    """Print the direction of each talker."""
    from torchsep.cli.running import execute

    execute(
        inputs,
        output,
        run,
        as_json=json,
        command="locate",
        array=array,
        allow_wide=allow_wide,
        num_sources=sources,
        track=track,
        preset=preset.value,
    )
