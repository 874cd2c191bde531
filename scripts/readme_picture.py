"""Draws the README's picture from the demo's scene."""

from pathlib import Path

import numpy as np

from torchsep import MicArray, Separator
from torchsep.cli.demo import DIRECTIONS_DEG
from torchsep.evaluation.synthetic import synthetic_scene
from torchsep.io.outputs.plots import draw_array, draw_spectrogram, new_figure

scene = synthetic_scene(MicArray.circular(8, radius=0.05), DIRECTIONS_DEG)
result = Separator(scene.array, scene.sample_rate, len(DIRECTIONS_DEG))(scene.mixture)
figure = new_figure(11, 3.4)
found = [{"azimuth_deg": azimuth} for azimuth in result.azimuth_deg.tolist()]
draw_array(figure.add_subplot(1, 4, 2, projection="polar"), scene.array.positions.numpy(), range(8), found)
panels = {
    1: ("one microphone", scene.mixture[0]),
    3: ("source 0", result.sources[0]),
    4: ("source 1", result.sources[1]),
}
for place, (title, waveform) in panels.items():
    axes = figure.add_subplot(1, 4, place, title=title)
    draw_spectrogram(axes, np.asarray(waveform)[: 3 * scene.sample_rate], scene.sample_rate, 0.9)
figure.savefig(Path(__file__).parent.parent / "docs/images/overview.png", dpi=90)
