"""One self-contained HTML page for looking at a result and listening to it."""

import base64
import io
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from torchsep.io.audio_file import AudioFile
from torchsep.io.plots import as_image, draw_array, draw_spectrogram, new_figure

REPORT_S = 30

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; media-src data:; style-src 'unsafe-inline'">
<title>{name} - torchsep</title>
<style>
body {{ font: 16px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 56rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }}
h2 {{ font-size: 1.1rem; margin: 1.6rem 0 .3rem; }}
img {{ max-width: 100%; display: block; margin: auto; }}
audio {{ width: 100%; }}
.warning {{ background: #fff3cd; padding: .5rem .8rem; }}
</style>
<h1>{name}</h1>
<p>{summary}</p>
{body}
</html>
"""


def write_report(path: Path, name: str, mixture: np.ndarray, mixture_rate: int, result: dict[str, Any]) -> None:
    """`mixture` is the start of one microphone's signal. The tracks of `result` lie beside `path`."""
    rate, sources = result["sample_rate"], result["sources"]
    duration_s = result["num_samples"] / rate
    summary = (
        f'Talkers: {result["num_sources"]}. {duration_s:.1f} s at {rate} Hz, preset "{result["settings"]["preset"]}".'
    )
    if duration_s > REPORT_S:
        summary += f" The pictures and players hold the first {REPORT_S} s."

    body = [f'<p class="warning">{escape(text)}</p>' for text in result["warnings"]]
    if (positions := result["settings"]["microphones"]) is not None:
        figure = new_figure(4.6, 4.2)
        draw_array(figure.add_subplot(projection="polar"), np.array(positions), result["channels"], sources)
        body.append(_image(figure, "The microphones and the talkers' directions, seen from above"))

    clips = [(f"Mixture, channel {result['channels'][0]}", mixture, mixture_rate)]
    for index, source in enumerate(sources):
        where = "" if index < result["num_sources"] else ": never heard"
        if source["azimuth_deg"] is not None:
            where = f": azimuth {source['azimuth_deg']:.0f}°, elevation {round(source['elevation_deg'])}°"
        who = source.get("speaker", f"Source {index}")
        clips.append((who + where, next(AudioFile(path.parent / source["file"]).blocks(REPORT_S * rate))[0], rate))
    peak = max(float(np.abs(waveform).max()) for _, waveform, _ in clips) or 1.0
    for title, waveform, clip_rate in clips:
        figure = new_figure(9, 2.1)
        draw_spectrogram(figure.add_subplot(), waveform, clip_rate, peak)
        body += [
            f"<h2>{escape(title)}</h2>",
            _image(figure, f"Spectrogram. {title}"),
            _player(0.95 * waveform / peak, clip_rate),
        ]
    page = _PAGE.format(name=escape(name), summary=escape(summary), body="\n".join(body))
    path.write_text(page, encoding="utf-8", errors="replace")


def _image(figure: Any, description: str) -> str:
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(as_image(figure)).decode()}">'
    )


def _player(waveform: np.ndarray, sample_rate: int) -> str:
    audio = io.BytesIO()
    soundfile.write(audio, waveform, sample_rate, "PCM_16", format="WAV")
    return f'<audio controls src="data:audio/wav;base64,{base64.b64encode(audio.getvalue()).decode()}"></audio>'
