"""Repeats the three experiments of Bayram and Bulek's paper, and draws their figures.

TORCHSEP_DATA=... python scripts/paper_experiments.py [1] [2] [3] [-o FOLDER]
"""

import argparse
import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsep import MicArray, Separator, functional
from torchsep.evaluation.metrics import score
from torchsep.evaluation.mixing import arrival
from torchsep.evaluation.scenes import Scene, find_scenes
from torchsep.evaluation.simulation import fit_direction
from torchsep.geometry.angles import to_vectors
from torchsep.io.audio.recording import read_audio
from torchsep.io.outputs.plots import draw_spectrogram, new_figure

WINDOW, HOP, LAGS = 1024, 256, 12
SYSTEMS = ("Obs.", "LP", "G", "G+P", "LP+G", "LP+G+P")


def spread_db(path: Path) -> Tensor:
    """The paper's normalised variance across microphones of the distance-compensated response: (freq, lag)."""
    response, rate = read_audio(path)
    array, size = MicArray.load("reverb"), 2 * response.shape[1]
    direction = to_vectors(*torch.tensor(fit_direction(response, array, rate)))
    steering = functional.steering_vectors(array.positions.float(), direction[None], torch.fft.rfftfreq(size, 1 / rate))
    aligned = torch.fft.irfft(torch.fft.rfft(torch.from_numpy(response), size) * steering[..., 0].T.conj(), size)
    start = arrival(aligned.numpy()[:, : size // 2])
    # A response acts on a band through the window's autocorrelation, centred on each lag.
    hann = np.hanning(WINDOW + 1)[:-1]
    kernel = torch.from_numpy(np.r_[0, np.correlate(hann, hann, "full")])
    frames = aligned.roll(WINDOW - start, -1).unfold(-1, 2 * WINDOW, HOP)[:, :LAGS]
    filters = torch.fft.rfft(frames * kernel)[..., ::2].mT
    return 10 * (filters.var(0, correction=0) / filters.abs().square().sum(0)).log10()


def responses(data: Path, output: Path) -> None:
    spreads = {path.stem.removeprefix("RIR_Sim"): spread_db(path) for path in sorted((data / "rirs").glob("*.wav"))}
    print("Experiment 1: mean spread, dB, at lags 0, 1, 2, and 4 to 11")
    for distance in ("near", "far"):
        mean = torch.stack([spread for name, spread in spreads.items() if distance in name]).mean((0, 1))
        print(f"  {distance:5}", *(f"{value:6.1f}" for value in (*mean[:3], mean[4:].mean())))
    figure = new_figure(9, 3)
    panels = figure.subplots(1, 4, sharey=True)
    for axes, name in zip(panels, [f"Room{n}_{d}_AnglA" for n in (2, 3) for d in ("near", "far")], strict=True):
        image = axes.imshow(
            spreads[name], origin="lower", aspect="auto", extent=(-0.5, LAGS - 0.5, 0, 8), vmin=-25, vmax=-9
        )
        axes.set(title=name.removesuffix("_AnglA").replace("_", ", "), xlabel="lag, frames")
    panels[0].set_ylabel("kHz")
    figure.colorbar(image, label="spread, dB")
    figure.savefig(output / "responses.png", dpi=80)


def doa_functions(data: Path, output: Path) -> None:
    figure, azimuths = new_figure(9, 5), torch.arange(360.0)
    print("Experiment 2: the DOA function's peak over its median, without and with MCLP")
    for name, row in zip(("hard/one_talker", "ring8/0_t60_0.6"), figure.subplots(2, 3), strict=True):
        scene = Scene.load(data / "scenes" / name)
        paper = Separator(scene.array, scene.sample_rate, preset="paper")
        observed = paper.stft(torch.from_numpy(scene.mixture))
        for label, spectrum, axes in zip(
            ("observed", "after MCLP"), (observed, paper.mclp(observed)), row, strict=False
        ):
            draw_spectrogram(axes, paper.stft.inverse(spectrum[0], 5 * scene.sample_rate).numpy(), scene.sample_rate, 1)
            axes.set_title(label)
            average = paper.music.doa_function(
                spectrum, len(scene.references), to_vectors(azimuths, torch.zeros(()))
            ).mean(0)
            row[2].plot(azimuths, average / average.max(), label=label)
            print(f"  {name:18}{label:12}{average.max() / average.median():5.2f}")
        row[2].vlines(scene.azimuth_deg, 0, 1, "k", "dotted")
        row[2].set(title="DOA function", xlabel="azimuth, degrees", ylim=(0, 1.03))
        row[2].legend(loc="lower left")
    figure.savefig(output / "doa_function.png", dpi=80)


def system_outputs(scene: Scene) -> list[Tensor]:
    """The tracks of each of `SYSTEMS`."""
    mixture, dry = torch.from_numpy(scene.mixture), []
    full = Separator(scene.array, scene.sample_rate, 2, "paper")
    full.mclp.register_forward_hook(lambda _, __, spectrum: dry.append(spectrum))
    with_lp, without = full(mixture), Separator(scene.array, scene.sample_rate, 2, "paper", mclp=None)(mixture)
    unseparated = [x.expand(2, -1) for x in (mixture[0], full.stft.inverse(dry[0][0], mixture.shape[1]))]
    return [*unseparated, without.linear_sources, without.sources, with_lp.linear_sources, with_lp.sources]


def separation(data: Path, output: Path) -> None:
    scenes = [Scene.load(folder) for folder in find_scenes([data / "scenes/ring8"])]
    outputs = [system_outputs(scene) for scene in scenes]
    scores = [[score(scene, tracks) for tracks in systems] for scene, systems in zip(scenes, outputs, strict=True)]
    print("Experiment 3\n      ", *(f"{system:>7}" for system in SYSTEMS))
    for metric in ("pesq", "sir", "sdr"):
        print(f"  {metric:4}", *(f"{mean:7.2f}" for mean in np.mean([[s[metric] for s in row] for row in scores], 0)))
    figure = new_figure(9, 4.4)
    for system, row in zip(("G+P", "LP+G+P"), figure.subplots(2, 2), strict=True):
        for index, (track, axes) in enumerate(zip(outputs[0][SYSTEMS.index(system)], row, strict=True)):
            draw_spectrogram(axes, track[: 5 * scenes[0].sample_rate].numpy(), scenes[0].sample_rate, 0.5)
            axes.set_title(f"{system}, source {index}")
    figure.savefig(output / "separation.png", dpi=80)


if __name__ == "__main__":
    experiments = {"1": responses, "2": doa_functions, "3": separation}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("numbers", nargs="*", help="the experiments to run; all by default")
    parser.add_argument("-o", "--output", type=Path, default=Path("out"))
    arguments = parser.parse_args()
    if "TORCHSEP_DATA" not in os.environ or not set(arguments.numbers) <= experiments.keys():
        parser.error("set TORCHSEP_DATA to the data folder, and choose experiments from 1, 2 and 3")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for number in arguments.numbers or experiments:
        experiments[number](Path(os.environ["TORCHSEP_DATA"]), arguments.output)
