"""Checks what a run is asked to do, so that whatever is wrong with the settings is refused before any work."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path

from torchsep.corpus.commands import COMMANDS, command_of
from torchsep.corpus.hardware import check_device_name, choose_device
from torchsep.corpus.inputs import Inputs
from torchsep.corpus.job import Job, Settings
from torchsep.errors import InputError, import_extra
from torchsep.geometry import MicArray
from torchsep.io.audio.writing import SUFFIXES
from torchsep.limits import check_sample_rate

_ONLY_SEPARATE = ("azimuth_deg", "elevation_deg", "linear", "report", "turns", "clips")
_UNUSED = {
    "separate": (),
    "dereverb": (*_ONLY_SEPARATE, "microphones", "num_sources", "track"),
    "locate": (*_ONLY_SEPARATE, "audio_format"),
}


def check_numbers(shard: tuple[int, int], **positive: int | None) -> None:
    if not (len(shard) == 2 and _are_whole(shard) and shard[0] <= shard[1] > 0):
        raise InputError(f"cannot use the shard {shard}: give (i, n), with i from 0 to n - 1 or from 1 to n")
    for name, value in positive.items():
        if value is not None and not (_are_whole([value]) and value > 0):
            raise InputError(f"{name} must be a whole number from 1 up, not {value!r}")


def with_given_turns(inputs: Inputs, settings: Settings, files: Sequence[Path]) -> tuple[Inputs, Settings]:
    """The turns in `files`, or else those that the inputs bring."""
    if settings.command not in COMMANDS:
        raise InputError(f"unknown command {settings.command!r}: choose from {', '.join(COMMANDS)}")
    if not command_of(settings).takes_turns:
        return inputs, settings
    inputs = inputs.with_turns(files)
    if inputs.turns is not None and (settings.num_sources is not None or settings.azimuth_deg or settings.track):
        raise InputError(
            f"the turns in {inputs.turns.source} say who gets a track; leave out --sources, --azimuth and --track"
        )
    return inputs, replace(settings, turns=inputs.turns is not None)


def make_job(
    settings: Settings, array: MicArray | None, output: Path | None, overwrite: bool, device: str, on_ray: bool
) -> Job:
    if settings.channels is not None:
        settings = replace(settings, channels=_checked_channels(settings.channels, array))
    if array is not None:
        settings = replace(settings, microphones=(array.positions.round(decimals=7) + 0.0).tolist())
    _check_settings(settings)
    if output is None and settings.command != "locate":
        raise InputError(f"{settings.command} needs an output folder")
    if output is not None and output.exists() and not output.is_dir():
        raise InputError(f"{output} is a file; the output must be a folder")
    command_of(settings)(settings, settings.sample_rate or 16000, "cpu")
    # On Ray, the devices that count are the cluster's.
    device = (check_device_name if on_ray else choose_device)(device)
    return Job(settings, output and output.absolute(), overwrite, device, None if array is None else array.channels)


def _checked_channels(channels: Sequence[int], array: MicArray | None) -> tuple[int, ...]:
    if not channels or not _are_whole(channels) or len(set(channels)) < len(channels):
        raise InputError(f"channels must be different whole numbers from 0 up, not {list(channels)}")
    if array is not None and len(channels) != len(array):
        raise InputError(f"--channels names {len(channels)} channels, but the array has {len(array)} microphones")
    return tuple(map(int, channels))


def _check_settings(settings: Settings) -> None:
    plain = Settings(settings.command, settings.preset)
    for name in _UNUSED[settings.command]:
        if getattr(settings, name) != getattr(plain, name):
            raise InputError(f"{settings.command} takes no {'array' if name == 'microphones' else name}")
    for option, angles, limit in (("azimuth", settings.azimuth_deg, 360), ("elevation", settings.elevation_deg, 90)):
        if not all(abs(angle) <= limit for angle in angles or ()):
            raise InputError(f"--{option} takes -{limit} to {limit} degrees, not {angles}")
    if settings.elevation_deg and len(settings.elevation_deg) != len(settings.azimuth_deg or ()):
        raise InputError("--elevation needs one angle for each of --azimuth")
    if settings.azimuth_deg and settings.track:
        raise InputError("--azimuth fixes the directions that --track would follow; give one of them")
    if settings.audio_format not in SUFFIXES:
        raise InputError(f"unknown audio format {settings.audio_format!r}: choose from {', '.join(SUFFIXES)}")
    if settings.sample_rate is not None:
        check_sample_rate(settings.sample_rate)
    if settings.report:
        import_extra("matplotlib", "plots")


def _are_whole(values: Sequence[int]) -> bool:
    return all(isinstance(value, Integral) and value >= 0 for value in values)
