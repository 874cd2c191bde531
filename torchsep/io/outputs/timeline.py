"""Who speaks when over a whole recording, as HTML that needs no script."""

from collections.abc import Sequence
from html import escape

from torchsep.io.outputs.results import Intervals

TICK_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600)
MOST_TICKS = 8
STYLE = """
.timeline { display: grid; grid-template-columns: fit-content(10rem) 1fr; gap: .25rem .8rem; align-items: center; }
.lane, .ticks { position: relative; height: 1.3rem; }
.lane { background: #f0f0f0; }
.lane i { position: absolute; height: 100%; min-width: 1px; }
.ticks span { position: absolute; transform: translateX(-50%); font-size: .8rem; white-space: nowrap; }
"""


def clock(seconds: float) -> str:
    """
    >>> clock(65.2), clock(3725)
    ('1:05', '1:02:05')
    """
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02d}" if minutes < 60 else f"{minutes // 60}:{minutes % 60:02d}:{rest:02d}"


def timeline(lanes: Sequence[tuple[str, str, Intervals]], duration_s: float) -> str:
    """A lane is a talker's name, colour and turns."""

    def share(seconds: float) -> str:
        return f"{100 * seconds / duration_s:.3f}%"

    rows = []
    for name, colour, turns in lanes:
        bars = "".join(
            f'<i style="left:{share(start)};width:{share(end - start)};background:{colour}" '
            f'title="{start:.1f} to {end:.1f} s"></i>'
            for start, end in turns
        )
        rows.append(f'<div>{escape(name)}</div><div class="lane">{bars}</div>')
    step = next((step for step in TICK_STEPS_S if duration_s / step <= MOST_TICKS), int(duration_s / MOST_TICKS))
    ticks = "".join(f'<span style="left:{share(s)}">{clock(s)}</span>' for s in range(0, int(duration_s) + 1, step))
    return f'<div class="timeline">{"".join(rows)}<div></div><div class="ticks">{ticks}</div></div>'
