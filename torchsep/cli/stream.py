"""torchsep stream"""

import os
import sys
from enum import StrEnum
from typing import Annotated

from torchsep.cli import options
from torchsep.cli.options import OUTPUT, RECORDING, TALKERS, option
from torchsep.cli.printing import warn
from torchsep.errors import InputError
from torchsep.limits import MAX_CHANNELS


class Format(StrEnum):
    s16le = "s16le"
    s32le = "s32le"
    f32le = "f32le"


def stream(
    array: options.OptionalArray = None,
    sample_rate: Annotated[
        int, option(RECORDING, "--sample-rate HZ", "Of the input and the output, in hertz.")
    ] = 16000,
    sources: Annotated[int | None, option(TALKERS, "--sources N", "Output channels; 4 or fewer if left out.")] = None,
    format: Annotated[
        Format, option(OUTPUT, f"--format {'|'.join(Format)}", "Of the interleaved samples, in and out.")
    ] = Format.s16le,
    input_channels: Annotated[
        int | None,
        option(
            RECORDING, "--input-channels N", "Channels in the input, if not just the array's.", min=1, max=MAX_CHANNELS
        ),
    ] = None,
    channels: options.Channels = None,
    linear: options.Linear = False,
    allow_wide: options.AllowWide = False,
    device: options.Device = "auto",
) -> None:
    """Separate raw PCM from standard input to standard output, 240 ms behind it."""
    import torch

    from torchsep.corpus.hardware import choose_device
    from torchsep.geometry import MicArray
    from torchsep.io.audio.pcm import PcmCodec
    from torchsep.streaming import StreamedChunk, StreamingSeparator

    microphones = None if array is None else MicArray.load(array, allow_wide=allow_wide)
    listed = options.parse_channels(channels) or (microphones.channels if microphones else None)
    if (count := len(microphones or listed or ()) or input_channels) is None:
        raise InputError("raw audio does not tell its channels: give --input-channels, or --array")
    if listed is not None and sorted(listed) != list(range(count)) and input_channels is None:
        raise InputError(f"the microphones are channels {list(listed)}: say how many there are with --input-channels")
    if channels and listed and max(listed) >= (input_channels or len(listed)):
        raise InputError(f"--channels names channel {max(listed)}, but the input has {input_channels} channels")
    device = choose_device(device)
    known = None if microphones is None else MicArray(microphones.positions, listed, allow_wide=True)
    separator, picked = StreamingSeparator(known, sample_rate, sources).to(device), None if known else listed
    if sys.stdin.isatty() or sys.stdout.isatty():
        raise InputError("stream reads and writes raw audio: put it in a pipe, such as behind arecord -t raw")
    codec, talkers = PcmCodec(format.value, input_channels or count), 0
    warn(f"writing {separator.num_sources} channels of {format.value} at {sample_rate} Hz")

    def emit(chunk: StreamedChunk) -> None:
        nonlocal talkers
        sys.stdout.buffer.write(codec.encode((chunk.linear_sources if linear else chunk.sources).cpu().numpy()))
        sys.stdout.buffer.flush()
        for index in range(talkers, chunk.num_sources):
            where = f" at azimuth {float(chunk.azimuth_deg[index]):.0f} deg" if known else ""
            warn(f"channel {index}: a talker{where}")
        talkers = chunk.num_sources

    try:
        while data := os.read(sys.stdin.fileno(), 2**16):
            emit(separator(torch.from_numpy(codec.decode(data)[list(picked) if picked else ...]).to(device)))
        emit(separator.flush())
    except BrokenPipeError:
        # The reader has had enough. Python would try the pipe once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return
    if codec.leftover:
        warn(f"warning: the input ended {len(codec.leftover)} bytes into a sample; check --format and --input-channels")
