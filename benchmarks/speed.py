"""Time, memory and quality against the peers, and how much of the machine MCLP uses."""

from functools import partial

import numpy as np
import pyroomacoustics
import torch
from torch import Tensor

from benchmarks import peers
from benchmarks.counting import count
from benchmarks.measuring import compare, ratio, sdr, show
from benchmarks.sets import scenes
from benchmarks.settings import RATE, Settings
from torchsep import Dereverberator, Separator, nn
from torchsep.evaluation.scenes import Scene
from torchsep.geometry.angles import azimuth_distance_deg, to_angles


def run(settings: Settings) -> None:
    (lone,), ring = scenes(settings, "lone_talker"), scenes(settings, "ring")
    dereverberation(lone, settings.device, settings.repeats)
    separation(ring, settings.device, settings.repeats)
    music(ring[0], settings.device, settings.repeats)
    share_of_peak(lone, settings.device, settings.repeats)


def dereverberation(scene: Scene, device: str, repeats: int) -> None:
    systems = {
        "torchsep fast": Dereverberator(RATE, "fast"),
        "torchsep quality": Dereverberator(RATE),
        "nara_wpe wpe_v8": peers.nara_numpy,
        "nara_wpe torch": peers.nara_torch,
        "torchiva.WPE": peers.torchiva_wpe,
    }
    waveform = torch.from_numpy(scene.mixture).to(device)
    results = compare({name: partial(system, waveform) for name, system in systems.items()}, device, repeats)
    peer = results["nara_wpe wpe_v8"].runs
    rows = [[name, r.seconds, ratio(peer, r.runs), r.peak_mb, sdr(scene, r.output[:1])] for name, r in results.items()]
    show("Dereverberation, one talker", ["", "seconds", "times wpe_v8's speed", "peak MB", "SDR dB"], rows)


def separation(chosen: list[Scene], device: str, repeats: int) -> None:
    """Each scene is timed once; the medians are over scenes."""
    found: dict[str, list[tuple[float, float, float]]] = {}
    for scene in chosen:
        waveform = torch.from_numpy(scene.mixture).to(device)
        systems = {
            f"torchsep {preset}": partial(Separator(scene.array, RATE, None, preset).to(device), waveform)
            for preset in ("fast", "quality")
        }
        systems["WPE + AuxIVA"] = partial(peers.quick_wpe_auxiva, waveform, 2)
        for name, r in compare(systems, device, max(1, repeats // len(chosen))).items():
            found.setdefault(name, []).append(
                (r.seconds, r.peak_mb, sdr(scene, getattr(r.output, "sources", r.output)))
            )
    seconds, peaks, scores = ({name: [own[k] for own in values] for name, values in found.items()} for k in range(3))
    rows = [
        [name, np.median(own), ratio(seconds["WPE + AuxIVA"], own), np.median(peaks[name]), np.mean(scores[name])]
        for name, own in seconds.items()
    ]
    show("Separation, two talkers", ["", "seconds", "times faster", "peak MB", "mean SDR dB"], rows)


def music(scene: Scene, device: str, repeats: int) -> None:
    """Both get the same spectrum, bands and directions, and are built beforehand."""
    spectrum = nn.STFT(RATE)(torch.from_numpy(scene.mixture))
    ours = nn.MUSIC(scene.array, RATE, band_hz=(500, 4000)).to(device)
    azimuth, elevation = (angle.deg2rad().double().cpu().numpy() for angle in to_angles(ours.grid))
    peer = pyroomacoustics.doa.NormMUSIC(
        scene.array.positions.T.numpy(), RATE, 1024, num_src=2, dim=3, azimuth=np.zeros(2), colatitude=np.arange(1.0, 3)
    )
    peer.grid = pyroomacoustics.doa.GridSphere(spherical_points=np.stack([azimuth, np.pi / 2 - elevation]))
    peer.mode_vec = pyroomacoustics.doa.doa.ModeVector(peer.L, RATE, 1024, peer.c, peer.grid)

    def theirs() -> Tensor:
        peer.locate_sources(spectrum.numpy(), freq_range=[500, 4000])
        return torch.from_numpy(peer.azimuth_recon).rad2deg()

    on_device = spectrum.to(device)
    results = compare({"torchsep": lambda: to_angles(ours(on_device, 2))[0], "NormMUSIC": theirs}, device, repeats)
    truth = torch.tensor(scene.azimuth_deg)[:, None]
    errors = {name: float(azimuth_distance_deg(r.output.cpu(), truth).amin(1).mean()) for name, r in results.items()}
    ours_s = results["torchsep"].seconds
    rows = [[name, r.seconds, r.seconds / ours_s, r.peak_mb, errors[name]] for name, r in results.items()]
    show(f"MUSIC, {len(ours.grid)} directions", ["", "seconds", "over ours", "peak MB", "azimuth error"], rows)


def share_of_peak(scene: Scene, device: str, repeats: int) -> None:
    """Counts the products, factorisations and solves that MCLP really does, and nothing element-wise."""
    spectrum = nn.STFT(RATE)(torch.from_numpy(scene.mixture).to(device))
    square = torch.randn(1536, 1536, dtype=torch.complex64, device=device)
    cases = {"matrix product": (lambda rows: rows @ square, square)}
    cases |= {f"MCLP {preset}": (Dereverberator(RATE, preset).mclp, spectrum[None]) for preset in ("fast", "quality")}
    work = {name: partial(system, values) for name, (system, values) in cases.items()}
    rates = {name: count(*cases[name]).gigaflops / r.seconds for name, r in compare(work, device, repeats).items()}
    rows = [[name, rate, rate / rates["matrix product"]] for name, rate in rates.items()]
    show("Arithmetic, complex64", ["", "GFLOP/s", "share of peak"], rows)
