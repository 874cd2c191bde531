"""Every public way into torchsep, as a function from a device and a clip's seconds to the tensors to compare."""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.nn import Module

from benchmarks.card.setup import RATE, RING, clip, clips
from torchsep import Dereverberator, Localizer, Separator, StreamingSeparator, TrackingSeparator, collate
from torchsep.geometry.angles import to_vectors
from torchsep.pipeline import windows
from torchsep.pipeline.recording import Recording

Case = Callable[[str, float], list[Tensor]]
Build = Callable[[], Module]
LONG = 12  # clips in a long recording


def outputs(result: Any) -> list[Tensor]:
    """The tracks, and the directions where there are any."""
    if isinstance(result, Tensor):
        return [result]
    directions = to_vectors(result.azimuth_deg, result.elevation_deg).nan_to_num()
    return [*([result.sources] if hasattr(result, "sources") else []), directions]


@torch.no_grad()
def forward(build: Build, device: str, seconds: float, **given: Any) -> list[Tensor]:
    return outputs(build().to(device)(clip(0, seconds).to(device), **given))


def backward(build: Build, device: str, seconds: float) -> list[Tensor]:
    waveform = clip(0, seconds).to(device).requires_grad_()
    return list(torch.autograd.grad(outputs(build().to(device)(waveform))[0].square().sum(), waveform))


def through_masks(build: Build, device: str, seconds: float) -> list[Tensor]:
    separator, waveform = build().to(device), clip(0, seconds).to(device)
    logits = torch.randn(2, *separator.stft(waveform).shape[-2:], generator=torch.Generator().manual_seed(0))
    masks = logits.sigmoid().to(device).requires_grad_()
    sources = separator(waveform, masks=masks).sources
    return [sources, *torch.autograd.grad(sources.square().sum(), masks)]


@torch.no_grad()
def padded(build: Build, device: str, seconds: float) -> list[Tensor]:
    """The lengths stay on the host, as a data loader gives them."""
    batch, lengths = collate([clip(index, seconds)[:, 1001 * index :] for index in range(4)])
    return outputs(build().to(device)(batch.to(device), lengths))


@torch.no_grad()
def faulty(build: Build, device: str, seconds: float) -> list[Tensor]:
    """One item is clipped, one has a dead channel, and one has two channels 30 ms late."""
    batch = clip(0, seconds).repeat(3, 1, 1)
    batch[0].clamp_(-0.4, 0.4)
    batch[1, 3] = 0
    batch[2, 6:] = batch[2, 6:].roll(480, -1)
    return outputs(build().to(device)(batch.to(device)))


@torch.no_grad()
def built_there(build: Build, device: str, seconds: float) -> list[Tensor]:
    waveform = clip(0, seconds).numpy()
    with torch.device(device):
        return outputs(build()(waveform))


@torch.no_grad()
def in_float64(build: Build, device: str, seconds: float) -> list[Tensor]:
    return outputs(build().to(device)(clips(2, seconds, device).double()))


def long_recording(build: Build, device: str, seconds: float, **given: Any) -> list[Tensor]:
    """Window by window, however short it is."""
    with patch.object(windows, "LONGEST_CLIP_S", 0):
        return forward(build, device, LONG * seconds, **given)


@torch.no_grad()
def long_dereverberation(build: Build, device: str, seconds: float) -> list[Tensor]:
    recording = Recording(build().to(device), windows.blocks_of(clip(0, LONG * seconds).to(device)))
    return [step.tracks for step in recording.dry_steps()]


def live(build: Build, device: str, seconds: float) -> list[Tensor]:
    stream = build().to(device)
    chunks = [stream(chunk) for chunk in clip(0, 2 * seconds).to(device).split(320, -1)]
    return [torch.cat([chunk.sources for chunk in (*chunks, stream.flush())], -1)]


@contextmanager
def tf32(_: str) -> Iterator[None]:
    before, torch.backends.cuda.matmul.fp32_precision = torch.backends.cuda.matmul.fp32_precision, "tf32"
    try:
        yield
    finally:
        torch.backends.cuda.matmul.fp32_precision = before


@contextmanager
def deterministic(_: str) -> Iterator[None]:
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def switches(name: str) -> dict[str, Callable[[str], AbstractContextManager[Any]]]:
    """What a caller may have switched on, for the cases that are run again so. The reference is computed without."""
    if not re.fullmatch(r"Separator \w+(, backward)?", name):
        return {}
    forward_only = {} if "backward" in name else {"autocast": torch.autocast}  # as torch's manual says
    return {"TF32 on": tf32, "deterministic": deterministic, **forward_only}


def cases() -> Iterator[tuple[str, Case]]:
    activity = torch.tensor([[1.0, 1, 1, 0], [0, 1, 1, 1]])
    for preset in ("fast", "quality", "paper"):
        dereverberator = partial(Dereverberator, RATE, preset)
        yield f"Dereverberator {preset}", partial(forward, dereverberator)
        yield f"Dereverberator {preset}, backward", partial(backward, dereverberator)
        yield f"Localizer {preset}", partial(forward, partial(Localizer, RING, RATE, None, preset))
        for place, array in {"": RING}.items() if preset == "paper" else {"": RING, ", no array": None}.items():
            name, separator = f"Separator {preset}{place}", partial(Separator, array, RATE, None, preset)
            yield name, partial(forward, separator)
            yield f"{name}, backward", partial(backward, separator)
            if preset == "paper":
                continue
            yield f"{name}, padded batch", partial(padded, separator)
            yield f"{name}, given turns", partial(forward, separator, activity=activity)
            yield f"{name}, long recording", partial(long_recording, separator)
            tracker = partial(TrackingSeparator, array, RATE, None, preset)
            yield f"TrackingSeparator {preset}{place}", partial(forward, tracker)
        if preset == "paper":
            continue
        name, separator = f"Separator {preset}", partial(Separator, RING, RATE, None, preset)
        yield f"{name}, given azimuth", partial(forward, separator, azimuth_deg=[60])
        yield f"{name}, given masks, and backward", partial(through_masks, separator)
        yield f"{name}, faulty items", partial(faulty, separator)
        yield f"{name}, float64", partial(in_float64, separator)
        yield f"{name}, built on the device", partial(built_there, separator)
        yield f"{name}, long recording, given turns", partial(long_recording, separator, activity=activity)
        yield f"Dereverberator {preset}, padded batch", partial(padded, dereverberator)
        yield f"Dereverberator {preset}, long recording", partial(long_dereverberation, dereverberator)
    for place, array in {"": RING, ", no array": None}.items():
        yield f"StreamingSeparator{place}", partial(live, partial(StreamingSeparator, array, RATE))
