"""torchsep separate"""

from pathlib import Path
from typing import Annotated

import typer

from torchsep.cli import options
from torchsep.cli.run_options import RunOptions, with_run_options
from torchsep.errors import InputError

_TURNS_HELP = "Who speaks when: RTTM or a folder of it, Kaldi segments, Lhotse supervisions or cuts. May be repeated."


@with_run_options
def separate(
    run: RunOptions,
    inputs: options.InputPaths,
    output: options.Output,
    array: options.OptionalArray = None,
    sources: options.Sources = None,
    preset: options.PresetOption = options.Preset.quality,
    azimuth: Annotated[str | None, typer.Option(help="Extract only the talkers at these degrees: 45,135.")] = None,
    elevation: Annotated[str | None, typer.Option(help="Their elevations; estimated if left out.")] = None,
    turns: Annotated[list[Path] | None, typer.Option(metavar="FILE", help=_TURNS_HELP)] = None,
    clips: Annotated[bool, typer.Option("--clips", help="Write a file for each turn, not for each talker.")] = False,
    audio_format: options.AudioFormatOption = options.AudioFormat.float,
    linear: options.Linear = False,
    track: options.Track = False,
    report: options.Report = False,
    sample_rate: options.SampleRate = None,
    allow_wide: options.AllowWide = False,
) -> None:
    """Write one dry track for each talker, with its direction if an array is given."""
    from torchsep.cli.running import execute, list_inputs, make_job
    from torchsep.corpus.job import Settings
    from torchsep.geometry import MicArray

    azimuth_deg = options.parse_angles("--azimuth", azimuth, 360)
    elevation_deg = options.parse_angles("--elevation", elevation, 90)
    if elevation_deg and len(elevation_deg) != len(azimuth_deg or ()):
        raise InputError("--elevation needs one angle for each of --azimuth")
    if azimuth_deg and track:
        raise InputError("--azimuth fixes the directions that --track would follow; give one of them")
    recordings = list_inputs(inputs, output, True, run).with_turns(turns or ())
    if recordings.turns is not None and (sources is not None or azimuth_deg or track):
        raise InputError(
            f"the turns in {recordings.turns.source} say who gets a track; leave out --sources, --azimuth and --track"
        )
    settings = Settings(
        "separate",
        preset.value,
        num_sources=sources,
        azimuth_deg=azimuth_deg,
        elevation_deg=elevation_deg,
        linear=linear,
        track=track,
        sample_rate=sample_rate,
        report=report,
        turns=recordings.turns is not None,
        clips=clips,
        audio_format=audio_format.value,
    )
    microphones = None if array is None else MicArray.load(array, allow_wide=allow_wide)
    job = make_job(settings, microphones, output, run)
    execute(recordings, job, run)
