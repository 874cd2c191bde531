"""torchsep separate, dereverb and locate: the commands over `process_files`."""

from pathlib import Path
from typing import Annotated

from torchsep.cli import options
from torchsep.cli.options import OUTPUT, RECORDING, TALKERS, RunOptions, option, with_run_options

_TURNS_HELP = "Who speaks when: RTTM or a folder of it, Kaldi segments, Lhotse supervisions or cuts. May be repeated."

_MERGE_HELP = "Whether numbered mono files are one recording's microphones. Default: if named and equally long."


@with_run_options
def separate(
    run: RunOptions,
    inputs: options.InputPaths,
    output: options.Output,
    array: options.OptionalArray = None,
    sources: options.Sources = None,
    preset: options.PresetOption = options.Preset.quality,
    azimuth: Annotated[
        str | None, option(TALKERS, "--azimuth DEGREES", "Extract only the talkers at these degrees: 45,135.")
    ] = None,
    elevation: Annotated[
        str | None, option(TALKERS, "--elevation DEGREES", "Their elevations; estimated if left out.")
    ] = None,
    turns: Annotated[list[Path] | None, option(TALKERS, "--turns FILE", _TURNS_HELP)] = None,
    clips: Annotated[bool, option(OUTPUT, "--clips", "Write a file for each turn, not for each talker.")] = False,
    reference_channel: Annotated[
        int | None,
        option(OUTPUT, "--reference-channel K", "Give all tracks this microphone's sound and timing.", min=0),
    ] = None,
    audio_format: options.AudioFormatOption = options.AudioFormat.float,
    linear: options.Linear = False,
    track: options.Track = False,
    report: options.Report = False,
    sample_rate: options.SampleRate = None,
    allow_wide: options.AllowWide = False,
) -> None:
    """Write one dry track for each talker, with its direction if an array is given."""
    from torchsep.cli.running import execute

    execute(
        inputs,
        output,
        run,
        array=array,
        allow_wide=allow_wide,
        sample_rate=sample_rate,
        num_sources=sources,
        azimuth_deg=options.parse_angles("--azimuth", azimuth),
        elevation_deg=options.parse_angles("--elevation", elevation),
        turns=turns,
        track=track,
        clips=clips,
        reference_channel=reference_channel,
        audio_format=audio_format.value,
        linear=linear,
        report=report,
        preset=preset.value,
    )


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
