"""Runs a job's pipeline on audio, in batches or block by block."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from torchsep.corpus.job import Settings
from torchsep.errors import InputWarning
from torchsep.geometry import MicArray
from torchsep.geometry.angles import to_vectors
from torchsep.pipeline import Dereverberator, Localizer, Separator, collate
from torchsep.pipeline.base import Pipeline
from torchsep.pipeline.entry import ItemWarning
from torchsep.streaming.engine import Engine, Step
from torchsep.streaming.schedule import LONG_FILE, TRACKING


def build_pipeline(settings: Settings, sample_rate: int) -> Pipeline:
    if settings.microphones is None:
        return Dereverberator(sample_rate, settings.preset)
    kind = Separator if settings.command == "separate" else Localizer
    return kind(MicArray(settings.microphones, allow_wide=True), sample_rate, settings.num_sources, settings.preset)


@torch.inference_mode()
def run_batch(pipeline: Pipeline, settings: Settings, waveforms: Sequence[Tensor], device: str) -> list[Step]:
    """One step for each waveform."""
    batch, lengths = collate(waveforms)
    given = (
        {"azimuth_deg": settings.azimuth_deg, "elevation_deg": settings.elevation_deg} if settings.azimuth_deg else {}
    )
    result = pipeline(batch.to(device), lengths, **given)
    steps = []
    for item, length in enumerate(lengths.tolist()):
        if isinstance(result, Tensor):
            tracks = linear = result[item, :, :length].cpu()
            directions = torch.zeros(0, 3)
        else:
            count = int(result.num_sources[item])
            directions = to_vectors(result.azimuth_deg[item, :count], result.elevation_deg[item, :count]).cpu()
            tracks, linear = (
                getattr(result, name)[item, :count, :length].cpu() if hasattr(result, name) else torch.zeros(0, length)
                for name in ("sources", "linear_sources")
            )
        steps.append(Step(tracks, linear, directions, length / pipeline.sample_rate / 2))
    return steps


def run_blockwise(pipeline: Pipeline, settings: Settings, blocks: Iterable[Tensor], device: str) -> Iterator[Step]:
    known = (settings.azimuth_deg, settings.elevation_deg) if settings.azimuth_deg else None
    engine = Engine(pipeline, TRACKING if settings.track else LONG_FILE, known=known)
    return engine.run(block.to(device) for block in blocks)


@contextmanager
def collected_warnings(items: int) -> Iterator[list[list[str]]]:
    """Gives each item's input warnings, once the block has ended."""
    texts: list[list[str]] = [[] for _ in range(items)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        yield texts
    for warning in (entry.message for entry in caught):
        if isinstance(warning, ItemWarning) and warning.text not in (
            own := texts[warning.item[0] if warning.item else 0]
        ):
            own.append(warning.text)
