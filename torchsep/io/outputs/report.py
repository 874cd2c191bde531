"""One HTML page for checking a result by eye and by ear. It plays the audio files that lie beside it."""

import base64
import hashlib
import json
import math
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
import torch

from torchsep.io.outputs.plots import as_image, colour, draw_array, draw_paths, new_figure, spectrogram_strip
from torchsep.io.outputs.results import Intervals, speaker_names
from torchsep.io.outputs.tracks import Placed, files_of, read_span
from torchsep.io.outputs.transcripts import Segment, clock
from torchsep.networks.residue import hop_length, track_bands

MOST_COLUMNS, BLOCK_FRAMES = 4000, 1000  # of a lane's spectrogram
CLOSEST_VIEW_S = 10

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; media-src 'self' file:; style-src 'unsafe-inline';
               script-src 'sha256-{digest}'">
<title>{name} - torchsep</title>
<style>{style}</style>
<h1>{name}</h1>
<p>{summary}</p>
{body}
<script>{script}</script>
</html>
"""
_TIMELINE = """<h2>Who speaks when</h2>
<p>Click a lane to hear that moment, or a name to hear the same moment there.</p>
<div class="controls"><audio id="player" controls preload="metadata"></audio>
<label>Zoom <input id="zoom" type="range" min="0" max="{most_zoom:.2f}" step="any" value="0"></label></div>
<p id="missing" class="warning" hidden>That audio file cannot be played. Keep this page in the folder of its tracks.</p>
<div id="timeline"><div>{names}</div><div id="scroller"><div id="lanes" data-duration="{duration_s}">
{lanes}
<div id="ticks"></div><div id="playhead"></div></div></div></div>"""


class Lane(NamedTuple):
    name: str
    colour: str
    files: Placed
    turns: Intervals


def write_report(path: Path, name: str, result: dict[str, Any], segments: Sequence[Segment] | None = None) -> None:
    """The audio of `result` lies beside `path`."""
    rate, names = result["sample_rate"], speaker_names(result)
    summary = (
        f"Talkers: {result['num_sources']}. {result['num_samples'] / rate:.1f} s of {len(result['channels'])} channels "
        f'at {rate} Hz, preset "{result["settings"]["preset"]}".'
    )
    whole = [(result["report_microphone"], range(result["num_samples"]))] if "report_microphone" in result else []
    lanes = [Lane("Microphone", "#555", whole, [])]
    lanes += [
        Lane(own, colour(k), files_of(result, k), result["sources"][k]["active_s"]) for k, own in enumerate(names)
    ]
    columns = [_timeline(path.parent, lanes, result) + _table(result)]
    columns += [] if segments is None else [_transcript(segments, names)]
    body = [f'<p class="warning">{escape(text)}</p>' for text in result["warnings"]]
    body += ['<div class="beside">', *(f"<section>{column}</section>" for column in columns), "</div>"]
    body += ["<h2>Directions</h2>", *_directions(result)]

    style, script = (files(__package__).joinpath(f"report.{kind}").read_text("utf-8") for kind in ("css", "js"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    texts = {"name": escape(name), "summary": escape(summary), "body": "\n".join(body)}
    path.write_text(_PAGE.format(style=style, script=script, digest=digest, **texts), "utf-8", errors="replace")


def _timeline(folder: Path, lanes: Sequence[Lane], result: dict[str, Any]) -> str:
    rate, samples = result["sample_rate"], result["num_samples"]
    duration_s, names, rows = samples / rate, [], []
    spectra = [_spectrogram(folder, lane.files, samples, rate) for lane in lanes]
    # The tracks share a scale, so that one with little in it looks dark.
    tops = [spectra[0].max(), *[max((own.max() for own in spectra[1:]), default=0)] * len(lanes[1:])]
    for lane, spectrum, top in zip(lanes, spectra, tops, strict=True):
        links = json.dumps([(f"./{quote(file)}", span.start / rate, span.stop / rate) for file, span in lane.files])
        bars = "".join(
            f'<i style="left:{start / duration_s:.4%};width:{(end - start) / duration_s:.4%}"></i>'
            for start, end in lane.turns
        )
        picture = (
            f'<img alt="Spectrogram" draggable="false" src="{_embedded(spectrogram_strip(spectrum, top), "jpeg")}">'
        )
        style = f'style="--colour:{lane.colour}"'
        names.append(f'<button class="name" {style} title="{escape(lane.name)}">{escape(lane.name)}</button>')
        rows.append(f'<div class="lane" {style} data-files="{escape(links)}">{picture}{bars}</div>')
    most_zoom = math.log2(max(2, duration_s / CLOSEST_VIEW_S))
    return _TIMELINE.format(names="".join(names), lanes="\n".join(rows), duration_s=duration_s, most_zoom=most_zoom)


def _spectrogram(folder: Path, held: Placed, samples: int, rate: int) -> np.ndarray:
    """Mel powers (column, band) of the whole recording, read a block at a time."""
    hop = hop_length(rate)
    frames = math.ceil(samples / hop)
    columns, sums = min(frames, MOST_COLUMNS), torch.zeros(0)
    places = torch.arange(frames) * columns // frames
    for first, own in zip(range(0, frames, BLOCK_FRAMES), places.split(BLOCK_FRAMES), strict=True):
        block = read_span(folder, held, range(first * hop, (first + len(own)) * hop))
        bands = track_bands(torch.from_numpy(block).double(), rate)
        sums = (sums if first else bands.new_zeros(columns, bands.shape[-1])).index_add_(0, own, bands)
    return (sums / places.bincount().unsqueeze(-1)).numpy()


def _transcript(segments: Sequence[Segment], names: Sequence[str]) -> str:
    lines = (
        f'<button class="line" style="--colour:{colour(names.index(speaker))}" data-lane="{names.index(speaker) + 1}" '
        f'data-start="{start_s}" data-end="{end_s}"><small>{clock(start_s)} <bdi>{escape(speaker)}</bdi></small>'
        f'<span dir="auto">{escape(words)}</span></button>'
        for _, speaker, start_s, end_s, words in segments
    )
    return f'<h2>Transcript</h2><div id="transcript">{"".join(lines) or "No words were recognised."}</div>'


def _table(result: dict[str, Any]) -> str:
    sources = result["sources"]
    turns = [source["active_s"] for source in sources]
    columns = {
        "Talker": speaker_names(result),
        "Speaks for": [f"{sum(end - start for start, end in own):.1f} s" if own else "never heard" for own in turns],
        "From": [clock(own[0][0]) if own else "" for own in turns],
        "Turns": [str(len(own)) for own in turns],
    }
    for title, key, form in (
        ("Azimuth", "azimuth_deg", "{:z.0f}°"),
        ("Elevation", "elevation_deg", "{:z.0f}°"),
        ("Confidence", "confidence", "{:.2f}"),
        ("Estimated SNR", "snr_db", "{:.1f} dB"),
    ):
        if any(cells := ["" if source.get(key) is None else form.format(source[key]) for source in sources]):
            columns[title] = cells
    rows = ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in zip(*columns.values(), strict=True)]
    rows.insert(0, "".join(f"<th>{title}</th>" for title in columns))
    return f"<h2>Talkers</h2><table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>" if sources else ""


def _directions(result: dict[str, Any]) -> list[str]:
    sources, names = result["sources"], speaker_names(result)
    if (positions := result["settings"]["microphones"]) is None:
        text = "There are none, since no array was given: <code>--array</code> says where the microphones are."
        for name, source in zip(names, sources, strict=True):
            if (channel := source.get("reference_channel", result.get("reference_channel"))) is not None:
                text += f" {escape(name)} sounds as at channel {channel}."
        return [f"<p>{text}</p>"]
    figure = new_figure(4.6, 4.2)
    draw_array(figure.add_subplot(projection="polar"), np.array(positions), result["channels"], sources)
    parts = [_image(figure, "The microphones and the talkers' directions, seen from above")]
    turns = (turn for source in sources for turn in source.get("turns", ()))
    if any("track" in source for source in sources) or any(turn.get("azimuth_deg") is not None for turn in turns):
        figure = new_figure(8, 4.2)
        duration_s = result["num_samples"] / result["sample_rate"]
        draw_paths(figure.subplots(2, sharex=True, height_ratios=[2, 1]), sources, duration_s)
        parts.append(_image(figure, "Each talker's azimuth and elevation against time"))
    return parts


def _image(figure: Any, description: str) -> str:
    return f'<img class="figure" alt="{escape(description)}" src="{_embedded(as_image(figure), "png")}">'


def _embedded(image: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"
