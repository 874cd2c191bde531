"""Pictures of arrays, directions and spectrograms."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchsep import nn
from torchsep.errors import import_extra

RANGE_DB, STRIP_RANGE_DB = 70, 55
TOP_HZ = 8000


def new_figure(width: float, height: float) -> Any:
    return import_extra("matplotlib.figure", "plots").Figure((width, height), dpi=100, layout="constrained")


def as_image(figure: Any, kind: str = "png") -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format=kind)
    return image.getvalue()


def colour(index: int) -> str:
    """A talker's colour, the same in every picture."""
    return str(import_extra("matplotlib.colors", "plots").to_hex(f"C{index}"))


def draw_array(
    axes: Any, positions: np.ndarray, channels: Sequence[int], sources: Sequence[dict[str, Any]] = ()
) -> None:
    """On polar `axes`, seen from above: the microphones with their channels, and a ray toward each source."""
    radius_cm, angle = 100 * np.hypot(positions[:, 0], positions[:, 1]), np.arctan2(positions[:, 1], positions[:, 0])
    edge = max(radius_cm.max(), 1) * (2 if sources else 1.3)
    axes.scatter(angle, radius_cm, s=190, color="0.2", zorder=3)
    for channel, *point in zip(channels, angle, radius_cm, strict=True):
        axes.text(*point, str(channel), color="white", ha="center", va="center_baseline", fontsize=8, zorder=4)
    for index, source in enumerate(sources):
        if source["azimuth_deg"] is not None:
            label = f"source {index}: {source['azimuth_deg']:.0f}°"
            axes.plot(
                [np.radians(source["azimuth_deg"])] * 2,
                [0, 0.9 * edge],
                "-o",
                markevery=[1],
                c=f"C{index}",
                label=label,
            )
            path = np.radians([point["azimuth_deg"] for point in source.get("track", ())])
            axes.plot(path, np.full(len(path), 0.9 * edge), ".", color=f"C{index}", markersize=3)
    axes.set_ylim(0, edge)
    axes.set_rgrids([radius_cm.max()], [""])
    axes.set_title(f"inner circle: radius {radius_cm.max():.1f} cm", fontsize=9, color="0.3")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=2, frameon=False, fontsize=9)


def draw_paths(both_axes: Any, sources: Sequence[dict[str, Any]], duration_s: float) -> None:
    """Azimuth and elevation against time. Bars for turns, and dots for a path, faint where its talker is silent."""
    for axes, key, label in zip(both_axes, ("azimuth_deg", "elevation_deg"), ("azimuth", "elevation"), strict=True):
        for index, source in enumerate(sources):
            if points := source.get("track"):
                times = np.array([point["time_s"] for point in points])
                speaks = np.searchsorted(np.ravel(source["active_s"]), times) % 2
                axes.scatter(times, [point[key] for point in points], s=12, c=f"C{index}", alpha=0.2 + 0.8 * speaks)
            if turns := [(x[key], x["start_s"], x["end_s"]) for x in source.get("turns", ()) if x.get(key) is not None]:
                axes.hlines(*zip(*turns, strict=True), colors=f"C{index}", linewidth=4)
        axes.set(ylabel=f"{label}, °", xlim=(0, duration_s))
        axes.grid(alpha=0.3)
    both_axes[0].set(ylim=(-10, 370), yticks=range(0, 361, 90))
    lowest, highest = both_axes[1].get_ylim()
    both_axes[1].set(xlabel="seconds", ylim=(min(lowest, -5), max(highest, 45)))


def spectrogram_strip(powers: np.ndarray, top: float) -> bytes:
    """A bare JPEG of (column, band), on which the power `top` is brightest."""
    image, level_db = io.BytesIO(), 10 * np.log10(powers.T / (top or 1) + 1e-12)
    options = {"cmap": "magma", "origin": "lower", "format": "jpeg", "pil_kwargs": {"quality": 60}}
    import_extra("matplotlib.image", "plots").imsave(image, level_db[::2], vmin=-STRIP_RANGE_DB, vmax=0, **options)
    return image.getvalue()


def draw_spectrogram(axes: Any, waveform: np.ndarray, sample_rate: int, peak: float) -> None:
    """Levels are relative to a waveform whose largest sample is `peak`, so that pictures can be compared."""
    spectrum = nn.STFT(sample_rate, window_s=0.032, hop_s=0.008)(torch.from_numpy(waveform / (peak or 1)))
    extent = (0, len(waveform) / sample_rate, 0, sample_rate / 2000)
    level_db = 20 * (spectrum.abs() + 1e-9).log10().numpy()
    axes.imshow(level_db, origin="lower", aspect="auto", extent=extent, vmin=-RANGE_DB, vmax=0, cmap="magma")
    axes.set(xlabel="seconds", ylabel="kHz", ylim=(0, min(TOP_HZ, sample_rate / 2) / 1000))
