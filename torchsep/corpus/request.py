"""Checks what a run is asked to do, so that whatever is wrong with the settings is refused before any work."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path
from types import MappingProxyType

import torch
from torch.nn import Module

from torchsep.corpus.commands import COMMANDS, command_of
from torchsep.corpus.hardware import check_device_name, choose_device
from torchsep.corpus.inputs import Inputs
from torchsep.corpus.job import Job, Settings
from torchsep.errors import InputError, import_extra
from torchsep.geometry import MicArray
from torchsep.io.audio.writing import SUFFIXES
from torchsep.limits import DEFAULT_MODEL, check_sample_rate
from torchsep.pipeline.given import microphone_index
from torchsep.pipeline.presets import AnyBlock, Blocks
from torchsep.transcription.transcribing import Recogniser, Transcription
from torchsep.transcription.whisper import Whisper

_ONLY_SEPARATE = ("azimuth_deg", "elevation_deg", "linear", "report", "turns", "clips", "reference_channel")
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
        raise InputError(f"unknown command {settings.command!r}: choose from {', '.join(COMMANDS)}, transcribe")
    if not command_of(settings).takes_turns:
        return inputs, settings
    inputs = inputs.with_turns(files)
    if inputs.turns is not None and (settings.num_sources is not None or settings.azimuth_deg or settings.track):
        raise InputError(
            f"the turns in {inputs.turns.source} say who gets a track; leave out --sources, --azimuth and --track"
        )
    return inputs, replace(settings, turns=inputs.turns is not None)


def make_job(
    settings: Settings,
    array: MicArray | None,
    output: Path | None,
    overwrite: bool,
    device: str,
    on_ray: bool,
    blocks: Blocks = MappingProxyType({}),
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
    command_of(settings).build(settings, settings.sample_rate or 16000, blocks)
    if blocks:
        settings = replace(settings, blocks={name: describe_block(block) for name, block in sorted(blocks.items())})
    # On Ray, the devices that count are the cluster's.
    device = (check_device_name if on_ray else choose_device)(device)
    listed = None if array is None else array.channels
    return Job(settings, output and output.absolute(), overwrite, device, listed, blocks=dict(blocks))


def make_transcription(
    command: str, model: str | os.PathLike[str] | Recogniser | None, language: str | None
) -> Transcription | None:
    if command != "transcribe":
        if model is not None or language is not None:
            raise InputError(f"{command} takes no model and no language; those are options of transcribe")
        return None
    if callable(model):
        if language is not None:
            raise InputError("language is for Whisper; a recogniser of your own has to be told it by you")
        return Transcription(model, str(describe_block(model)), None)
    name = DEFAULT_MODEL if model is None else os.fspath(model)
    whisper = Whisper(str(Path(name).resolve()) if Path(name).is_dir() else name, language)
    whisper.check()
    return Transcription(whisper, whisper.model, language)


def describe_block(block: AnyBlock) -> str | None:
    """Its name, and a digest of its settings and weights, by which a rerun knows it. Its code is not seen."""
    if block is None:
        return None
    digest, named = hashlib.sha256(), block.func if isinstance(block, partial) else block
    for part in block.modules() if isinstance(block, Module) else [block]:
        values = (
            [*part.args, *part.keywords.values()]
            if isinstance(part, partial)
            else getattr(part, "__dict__", {}).values()
        )
        settings = [value for value in values if isinstance(value, int | float | str | tuple)]
        digest.update(repr((type(part).__name__, settings)).encode())
    for tensor in (*block.parameters(), *block.buffers()) if isinstance(block, Module) else ():
        digest.update(tensor.detach().cpu().flatten().view(torch.uint8).numpy().tobytes())
    return f"{getattr(named, '__qualname__', type(named).__qualname__)} {digest.hexdigest()[:16]}"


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
    if settings.reference_channel is not None:
        if not _are_whole([settings.reference_channel]):
            raise InputError(
                f"the reference channel must be a whole number from 0 up, not {settings.reference_channel!r}"
            )
        if settings.channels is not None:
            microphone_index(settings.reference_channel, settings.channels)
    if settings.audio_format not in SUFFIXES:
        raise InputError(f"unknown audio format {settings.audio_format!r}: choose from {', '.join(SUFFIXES)}")
    if settings.sample_rate is not None:
        check_sample_rate(settings.sample_rate)
    if settings.report:
        import_extra("matplotlib", "plots")


def _are_whole(values: Sequence[int]) -> bool:
    return all(isinstance(value, Integral) and value >= 0 for value in values)
