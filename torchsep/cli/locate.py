"""torchsep locate"""

from pathlib import Path
from typing import Annotated

import typer

from torchsep.cli import options


def locate(
    inputs: options.InputPaths,
    array: options.Array,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Also write result.json files here.")] = None,
    sources: options.Sources = None,
    preset: options.PresetOption = options.Preset.quality,
    track: options.Track = False,
    channels: options.Channels = None,
    allow_wide: options.AllowWide = False,
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
    workers: options.Workers = None,
    shard: options.Shard = None,
    ray: options.Ray = None,
    batch_mb: options.BatchMb = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Print the direction of each talker."""
    from torchsep.cli.running import execute, make_job
    from torchsep.corpus.inputs import Inputs
    from torchsep.corpus.job import Settings
    from torchsep.corpus.run import Resources
    from torchsep.geometry import MicArray

    settings = Settings(
        "locate", preset.value, channels=options.parse_channels(channels), num_sources=sources, track=track
    )
    job = make_job(settings, MicArray.load(array, allow_wide=allow_wide), output, overwrite, device, ray)
    recordings = Inputs(tuple(inputs), output, True, allow_commands, options.parse_shard(shard))
    execute(recordings, job, Resources(workers, ray, batch_mb))
