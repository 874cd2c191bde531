"""What a caller may know of the talkers, as tensors of the right shapes.

Shapes are always checked. What has `check` in its name reads values, and so waits for the device.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsep.errors import InputError
from torchsep.findings import Finding, Kind, of_items
from torchsep.functional.support.host import fetched, sent
from torchsep.geometry import MicArray
from torchsep.geometry.angles import azimuth_distance_deg
from torchsep.limits import MAX_ASKED_SOURCES, MAX_WIDTH_M
from torchsep.nn.block import check_points
from torchsep.pipeline.batches import some_items
from torchsep.pipeline.directions import Aims

TOO_CLOSE_DEG = 10.0


class Given(NamedTuple):
    """The keywords of `Separator.forward`."""

    azimuth_deg: Any = None
    elevation_deg: Any = None
    weights: Tensor | None = None
    masks: Tensor | None = None
    activity: Any = None
    positions: Any = None
    num_sources: Any = None


class Hints(NamedTuple):
    """The same as tensors, with a row for each item (...)."""

    aims: Aims | None
    positions: Tensor | None  # (..., microphone, 3)
    activity: Tensor | None  # (..., source, frame)
    counts: Tensor | None  # (...): how many of the tracks each item may fill
    tracks: int | None  # None to count them
    reference: int | None  # among the microphones
    masks: Tensor | None  # these two as they were given
    weights: Tensor | None

    @classmethod
    def of(cls, given: Given, waveform: Tensor, frames: int, tracks: int | None, reference: int | None) -> "Hints":
        """`tracks` is the pipeline's own number."""
        by_place = given.azimuth_deg is not None or given.masks is not None
        if (given.activity is not None) + (given.num_sources is not None) + by_place > 1:
            raise InputError("activity, num_sources, and azimuth_deg or masks each set the tracks; give one of them")
        if given.azimuth_deg is None and given.elevation_deg is not None:
            raise InputError("elevation_deg needs azimuth_deg too")
        aims = None if given.azimuth_deg is None else as_aims(given.azimuth_deg, given.elevation_deg, waveform)
        positions = None if given.positions is None else _as_positions(given.positions, waveform)
        activity = None if given.activity is None else _as_activity(given.activity, waveform, frames)
        counts = None if given.num_sources is None else _as_counts(given.num_sources, waveform.shape[:-2])
        if counts is not None:
            tracks, counts = tracks or max(1, int(counts.max())), sent(counts, waveform).expand(waveform.shape[:-2])
        return cls(aims, positions, activity, counts, tracks, reference, given.masks, given.weights)

    @property
    def has_spectra(self) -> bool:
        """Those are the whole batch's, so it is taken in one piece."""
        return self.masks is not None or self.weights is not None

    def part(self, part: slice, items: torch.Size) -> "Hints":
        """For some of the `items`, taken in a row."""
        aims = self.aims and Aims._make(some_items(self.aims, part, items))
        positions, activity, counts = some_items((self.positions, self.activity, self.counts), part, items)
        return self._replace(aims=aims, positions=positions, activity=activity, counts=counts)

    def check(self, array: MicArray | None) -> list[Finding]:
        for name, shares in (("activity", self.activity), ("masks", self.masks)):
            if shares is not None and not shares.is_complex() and not ((shares >= 0) & (shares <= 1 + 1e-3)).all():
                raise InputError(f"{name} must lie between 0 and 1, not from {shares.min():g} to {shares.max():g}")
        if self.positions is not None and array is not None:
            widest_m = max(MAX_WIDTH_M, 2 * float(array.positions.norm(dim=-1).max()))
            if not (self.positions.norm(dim=-1) <= widest_m).all():
                raise InputError(f"positions must be finite, in metres, and within {widest_m:g} m of their centre")
        if self.counts is not None and ((self.counts < 0) | (self.counts > (self.tracks or 0))).any():
            raise InputError(
                f"num_sources must be 0 to {self.tracks}, the pipeline's own number, not {self.counts.tolist()}"
            )
        return [] if self.aims is None else check_aims(self.aims, self.tracks)


def as_aims(azimuth_deg: Any, elevation_deg: Any, waveform: Tensor) -> Aims:
    items = waveform.shape[:-2]

    def as_angles(name: str, values: Any) -> Tensor:
        angles = torch.atleast_1d(torch.as_tensor(values, dtype=waveform.dtype))
        if angles.shape[:-1] not in ((), items):
            raise InputError(f"{name} must be (source,) or {(*items, 'source')}, not {tuple(angles.shape)}")
        return sent(angles, waveform).expand(*items, -1)

    azimuth = as_angles("azimuth_deg", azimuth_deg)
    elevation = None if elevation_deg is None else as_angles("elevation_deg", elevation_deg)
    if elevation is not None and elevation.shape[-1] not in (1, azimuth.shape[-1]):
        raise InputError(f"{azimuth.shape[-1]} azimuths were given, but {elevation.shape[-1]} elevations")
    return Aims(azimuth, elevation)


def check_aims(aims: Aims, num_sources: int | None) -> list[Finding]:
    """`num_sources` is the pipeline's own number."""
    azimuth = aims.azimuth_deg.cpu()
    elevation = torch.zeros_like(azimuth) if aims.elevation_deg is None else aims.elevation_deg.cpu()
    for name, angles in (("azimuth_deg", azimuth), ("elevation_deg", elevation)):
        if not angles.isfinite().all():
            raise InputError(f"{name} must be finite, not {angles.tolist()}")
    around = azimuth_distance_deg(azimuth.unsqueeze(-1), azimuth.unsqueeze(-2))
    are_close = (around.hypot(elevation.unsqueeze(-1) - elevation.unsqueeze(-2)) < TOO_CLOSE_DEG).triu(1)
    findings = of_items(Kind.CLOSE_DIRECTIONS, are_close.any((-2, -1)).numpy(), TOO_CLOSE_DEG)
    if num_sources is not None and num_sources != azimuth.shape[-1]:
        everywhere = torch.ones(azimuth.shape[:-1]).numpy()
        findings += of_items(Kind.COUNT_OVERRULED, everywhere, num_sources, azimuth.shape[-1])
    return findings


def empty_directions(aims: Aims, heard: Tensor) -> list[Finding]:
    """`heard` is (..., source)."""
    azimuth_deg, is_empty = fetched(aims.azimuth_deg, ~heard)
    places = (found.item for found in of_items(Kind.EMPTY_DIRECTION, is_empty))
    return [Finding(Kind.EMPTY_DIRECTION, place[:-1], (float(azimuth_deg[place]),)) for place in places]


def as_masks(masks: Tensor, dry: Tensor, aims: Aims | None) -> Tensor:
    masks = check_points("masks", masks, dry)
    if aims is not None and aims.azimuth_deg.shape[-1] != masks.shape[-3]:
        raise InputError(f"{aims.azimuth_deg.shape[-1]} directions were given, but {masks.shape[-3]} masks")
    return masks.expand(*dry.shape[:-3], *masks.shape[-3:])


def _as_activity(activity: Any, waveform: Tensor, frames: int) -> Tensor:
    """With so many `frames`. Any other number is spread evenly over the waveform."""
    activity, items = torch.as_tensor(activity, device=waveform.device), waveform.shape[:-2]
    if activity.ndim < 2 or activity.shape[:-2] not in ((), items) or not activity.numel() or activity.is_complex():
        raise InputError(f"activity must be real and {(*items, 'source', 'frame')}, not {tuple(activity.shape)}")
    if activity.shape[-2] > max(MAX_ASKED_SOURCES, activity.shape[-1]):
        raise InputError(f"activity must be (..., source, frame), but {tuple(activity.shape)} looks transposed")
    activity = activity.to(waveform.dtype)
    if (given := activity.shape[-1]) != frames:
        activity = activity.index_select(
            -1, (2 * torch.arange(frames, device=activity.device) + 1) * given // (2 * frames)
        )
    return activity.expand(*items, -1, -1)


def _as_positions(positions: Any, waveform: Tensor) -> Tensor:
    """Each item's own, about their centre."""
    positions, shape = torch.as_tensor(positions).detach().to(waveform), (*waveform.shape[:-1], 3)
    if positions.shape != shape:
        raise InputError(f"positions must be {shape}, which is (..., microphone, 3), not {tuple(positions.shape)}")
    return positions - positions.mean(-2, keepdim=True)


def _as_counts(num_sources: Any, items: torch.Size) -> Tensor:
    """On the device where they were given."""
    counts = torch.as_tensor(num_sources)
    if counts.shape not in ((), items) or counts.is_floating_point():
        raise InputError(f"num_sources must be whole numbers of the shape {tuple(items)}, not {tuple(counts.shape)}")
    return counts


def microphone_index(channel: int, microphones: Sequence[int]) -> int:
    """Of the reference `channel`, among those that are `microphones`."""
    if not isinstance(channel, Integral) or channel not in microphones:
        raise InputError(f"the reference channel must be one of the microphones, {list(microphones)}, not {channel!r}")
    return microphones.index(channel)
