"""torchsep dereverb"""

from typing import Annotated

from torchsep.cli import options
from torchsep.cli.options import RECORDING, option
from torchsep.cli.run_options import RunOptions, with_run_options

_MERGE_HELP = "Whether numbered mono files are one recording's microphones. Default: if named and equally long."


@with_run_options
def dereverb(
    run: RunOptions,
    inputs: options.InputPaths,
    output: options.Output,
    preset: options.PresetOption = options.Preset.quality,
    merge: Annotated[bool | None, option(RECORDING, "--merge/--no-merge", _MERGE_HELP)] = None,
    sample_rate: options.SampleRate = None,
    audio_format: options.AudioFormatOption = options.AudioFormat.float,
) -> None:
    """Remove the reverberation from every channel. Needs no array."""
    from torchsep.cli.running import execute

    execute(
        inputs,
        output,
        run,
        command="dereverb",
        merge=merge,
        sample_rate=sample_rate,
        audio_format=audio_format.value,
        preset=preset.value,
    )
