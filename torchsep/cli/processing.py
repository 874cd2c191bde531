"""torchsep separate, transcribe, dereverb and locate: the commands over `process_files`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from torchsep.cli import options
from torchsep.cli.options import OUTPUT, RECORDING, TALKERS, WORDS, RunOptions, option, with_shared_options
from torchsep.limits import DEFAULT_MODEL

_TURNS_HELP = "Who speaks when: RTTM or a folder of it, Kaldi segments, Lhotse supervisions or cuts. May be repeated."

_MERGE_HELP = "Whether numbered mono files are one recording's microphones. Default: if named and equally long."


_MODEL_HELP = f"A Whisper model: its name on the Hugging Face Hub, or a folder. Default: {DEFAULT_MODEL}."
Model = Annotated[str | None, option(WORDS, "--model NAME", _MODEL_HELP)]


@dataclass(frozen=True)
class SeparateOptions:
    """Those that `separate` and `transcribe` share."""

    array: options.OptionalArray = None
    sources: options.Sources = None
    preset: options.PresetOption = options.Preset.quality
    azimuth: Annotated[
        str | None, option(TALKERS, "--azimuth DEGREES", "Extract only the talkers at these degrees: 45,135.")
    ] = None
    elevation: Annotated[
        str | None, option(TALKERS, "--elevation DEGREES", "Their elevations; estimated if left out.")
    ] = None
    turns: Annotated[list[Path] | None, option(TALKERS, "--turns FILE", _TURNS_HELP)] = None
    clips: Annotated[bool, option(OUTPUT, "--clips", "Write a file for each turn, not for each talker.")] = False
    reference_channel: Annotated[
        int | None,
        option(OUTPUT, "--reference-channel K", "Give all tracks this microphone's sound and timing.", min=0),
    ] = None
    audio_format: options.AudioFormatOption = options.AudioFormat.float
    linear: options.Linear = False
    track: options.Track = False
    report: options.Report = False
    sample_rate: options.SampleRate = None
    allow_wide: options.AllowWide = False

    def keywords(self) -> dict[str, Any]:
        """For `process_files`."""
        own = dict(vars(self))
        own["num_sources"] = own.pop("sources")
        for angle in ("azimuth", "elevation"):
            own[f"{angle}_deg"] = options.parse_angles(f"--{angle}", own.pop(angle))
        return own | {"audio_format": self.audio_format.value, "preset": self.preset.value}


@with_shared_options
def separate(inputs: options.InputPaths, output: options.Output, shared: SeparateOptions, run: RunOptions) -> None:
    """Write one dry track for each talker, with its direction if an array is given."""
    from torchsep.cli.running import execute

    execute(inputs, output, run, **shared.keywords())


@with_shared_options
def transcribe(
    inputs: options.InputPaths,
    output: options.Output,
    shared: SeparateOptions,
    run: RunOptions,
    model: Model = None,
    language: options.Language = None,
) -> None:
    """Separate, and write who said what beside the tracks."""
    from torchsep.cli.running import execute

    execute(inputs, output, run, command="transcribe", model=model, language=language, **shared.keywords())


@with_shared_options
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


@with_shared_options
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
