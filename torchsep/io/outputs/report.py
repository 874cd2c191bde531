"""One self-contained HTML page for looking at a result and listening to it."""

import base64
import io
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from torchsep.io.outputs.plots import as_image, colour, draw_array, draw_paths, draw_spectrogram, new_figure
from torchsep.io.outputs.results import Intervals

REPORT_S = 30
LATE_S = 20  # a talker who begins after this is shown from there on

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; media-src data:; style-src 'unsafe-inline'">
<title>{name} - torchsep</title>
<style>
body {{ font: 16px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 56rem; margin: 2rem auto;
       padding: 0 1.5rem; overflow-wrap: anywhere; }}
h2 {{ font-size: 1.25rem; margin: 1.8rem 0 .5rem; }}
h3 {{ font-size: 1rem; margin: 1.4rem 0 .3rem; }}
table {{ border-collapse: collapse; margin-top: 1rem; }}
th, td {{ text-align: left; padding: .15rem 1.2rem .15rem 0; border-bottom: 1px solid #ddd; }}
img {{ max-width: 100%; display: block; margin: auto; }}
audio {{ width: 100%; }}
.warning {{ background: #fff3cd; padding: .5rem .8rem; margin: .4rem 0; }}
{style}</style>
<h1>{name}</h1>
<p>{summary}</p>
{body}
</html>
"""

TICK_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600)
MOST_TICKS = 8
TIMELINE_STYLE = """
.timeline { display: grid; grid-template-columns: fit-content(10rem) 1fr; gap: .25rem .8rem; align-items: center; }
.lane, .ticks { position: relative; height: 1.3rem; }
.lane { background: #f0f0f0; }
.lane i { position: absolute; height: 100%; min-width: 1px; }
.ticks span { position: absolute; transform: translateX(-50%); font-size: .8rem; white-space: nowrap; }
"""


def write_report(path: Path, name: str, mixture: np.ndarray, mixture_rate: int, result: dict[str, Any]) -> None:
    """`mixture` is the start of one microphone's signal. The tracks of `result` lie beside `path`."""
    rate, names = result["sample_rate"], _names(result)
    duration_s = result["num_samples"] / rate
    summary = (
        f"Talkers: {result['num_sources']}. {duration_s:.1f} s of {len(result['channels'])} channels at {rate} Hz, "
        f'preset "{result["settings"]["preset"]}".'
    )
    body = []
    if result["warnings"]:
        body += ["<h2>Warnings</h2>", *(f'<p class="warning">{escape(text)}</p>' for text in result["warnings"])]
    if names:
        lanes = [(name, colour(index), result["sources"][index]["active_s"]) for index, name in enumerate(names)]
        body += ["<h2>Who speaks when</h2>", _timeline(lanes, duration_s), _table(result)]
    body += ["<h2>Directions</h2>", *_directions(result, duration_s), "<h2>Spectrograms and sound</h2>"]
    if duration_s > REPORT_S:
        body.append(f"<p>Each holds up to {REPORT_S} s. The tracks' own files hold the whole recording.</p>")
    body += _excerpts(path.parent, mixture, mixture_rate, result)
    page = _PAGE.format(name=escape(name), style=TIMELINE_STYLE, summary=escape(summary), body="\n".join(body))
    path.write_text(page, encoding="utf-8", errors="replace")


def _names(result: dict[str, Any]) -> list[str]:
    given = result["settings"]["turns"]
    return [source["speaker"] if given else f"Source {index}" for index, source in enumerate(result["sources"])]


def _table(result: dict[str, Any]) -> str:
    has_array = result["settings"]["microphones"] is not None
    is_judged = any(source.get("confidence") is not None for source in result["sources"])
    rows = [
        ["Talker", "Speaks for", "From", "Turns", *["Azimuth", "Elevation"] * has_array, *["Confidence"] * is_judged]
    ]
    for name, source in zip(_names(result), result["sources"], strict=True):
        turns, angles = source["active_s"], (source["azimuth_deg"], source["elevation_deg"])
        spoken = f"{sum(end - start for start, end in turns):.1f} s" if turns else "never heard"
        where = ["" if angle is None else f"{round(angle)}°" for angle in angles]
        rows.append([name, spoken, clock(turns[0][0]) if turns else "", str(len(turns)), *where * has_array])
        rows[-1] += ["" if source.get("confidence") is None else f"{source['confidence']:.2f}"] * is_judged
    tags = ["th", *["td"] * len(rows)]
    cells = ("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) for tag, row in zip(tags, rows, strict=False))
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"


def _directions(result: dict[str, Any], duration_s: float) -> list[str]:
    if (positions := result["settings"]["microphones"]) is None:
        text = "There are none, since no array was given: <code>--array</code> says where the microphones are."
        for name, source in zip(_names(result), result["sources"], strict=True):
            if (channel := source.get("reference_channel", result["reference_channel"])) is not None:
                text += f" {escape(name)} sounds as at channel {channel}."
        return [f"<p>{text}</p>"]
    figure = new_figure(4.6, 4.2)
    draw_array(figure.add_subplot(projection="polar"), np.array(positions), result["channels"], result["sources"])
    parts = [_image(figure, "The microphones and the talkers' directions, seen from above")]
    if any("track" in source for source in result["sources"]):
        figure = new_figure(9, 3.8)
        draw_paths(figure.subplots(2, sharex=True, height_ratios=[2, 1]), result["sources"], duration_s)
        parts.append(_image(figure, "Each talker's azimuth and elevation against time"))
    return parts


def _excerpts(folder: Path, mixture: np.ndarray, mixture_rate: int, result: dict[str, Any]) -> list[str]:
    rate, parts = result["sample_rate"], []
    clips = [(f"Mixture, channel {result['channels'][0]}", mixture, mixture_rate, 0)]
    for name, source in zip(_names(result), result["sources"], strict=True):
        first_s = source["active_s"][0][0] if source["active_s"] else 0
        start_s = int(first_s) if first_s > LATE_S and result["num_samples"] > REPORT_S * rate else 0
        with (folder / source["file"]).open("rb") as file:
            track = soundfile.read(file, REPORT_S * rate, start_s * rate, dtype="float32")[0]
        clips.append((f"{name}, from {clock(start_s)}" if start_s else name, track, rate, start_s))
    peak = max(float(np.abs(waveform).max()) for _, waveform, *_ in clips) or 1.0
    for title, waveform, clip_rate, start_s in clips:
        figure = new_figure(9, 2.1)
        draw_spectrogram(figure.add_subplot(), waveform, clip_rate, peak, start_s)
        picture = _image(figure, f"Spectrogram. {title}")
        parts += [f"<h3>{escape(title)}</h3>", picture, _player(0.95 * waveform / peak, clip_rate)]
    return parts


def _image(figure: Any, description: str) -> str:
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(as_image(figure)).decode()}">'
    )


def _player(waveform: np.ndarray, sample_rate: int) -> str:
    audio = io.BytesIO()
    soundfile.write(audio, waveform, sample_rate, "PCM_16", format="WAV")
    return f'<audio controls src="data:audio/wav;base64,{base64.b64encode(audio.getvalue()).decode()}"></audio>'


def clock(seconds: float) -> str:
    """
    >>> clock(65.2), clock(3725)
    ('1:05', '1:02:05')
    """
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02d}" if minutes < 60 else f"{minutes // 60}:{minutes % 60:02d}:{rest:02d}"


def _timeline(lanes: Sequence[tuple[str, str, Intervals]], duration_s: float) -> str:
    """A lane is a talker's name, colour and turns."""

    def share(seconds: float) -> str:
        return f"{100 * seconds / duration_s:.3f}%"

    rows = []
    for name, fill, turns in lanes:
        bars = "".join(
            f'<i style="left:{share(start)};width:{share(end - start)};background:{fill}" '
            f'title="{start:.1f} to {end:.1f} s"></i>'
            for start, end in turns
        )
        rows.append(f'<div>{escape(name)}</div><div class="lane">{bars}</div>')
    step = next((step for step in TICK_STEPS_S if duration_s / step <= MOST_TICKS), int(duration_s / MOST_TICKS))
    ticks = "".join(f'<span style="left:{share(s)}">{clock(s)}</span>' for s in range(0, int(duration_s) + 1, step))
    return f'<div class="timeline">{"".join(rows)}<div></div><div class="ticks">{ticks}</div></div>'
