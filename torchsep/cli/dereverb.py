"""torchsep dereverb"""

from typing import Annotated

import typer

from torchsep.cli import options

_MERGE_HELP = "Whether numbered mono files are one recording's microphones. Default: if named and equally long."


def dereverb(
    inputs: options.InputPaths,
    output: options.Output,
    preset: options.PresetOption = options.Preset.quality,
    merge: Annotated[bool | None, typer.Option("--merge/--no-merge", help=_MERGE_HELP)] = None,
    channels: options.Channels = None,
    sample_rate: options.SampleRate = None,
    audio_format: options.AudioFormatOption = options.AudioFormat.float,
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
    workers: options.Workers = None,
    shard: options.Shard = None,
    ray: options.Ray = None,
    batch_mb: options.BatchMb = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Remove the reverberation from every channel. Needs no array."""
    from torchsep.cli.running import execute, make_job
    from torchsep.corpus.inputs import Inputs
    from torchsep.corpus.job import Settings
    from torchsep.corpus.run import Resources

    settings = Settings(
        "dereverb",
        preset.value,
        channels=options.parse_channels(channels),
        sample_rate=sample_rate,
        audio_format=audio_format.value,
    )
    job = make_job(settings, None, output, overwrite, device, ray)
    recordings = Inputs(tuple(inputs), output, merge, allow_commands, options.parse_shard(shard))
    execute(recordings, job, Resources(workers, ray, batch_mb))
