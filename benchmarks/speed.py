"""Time, memory and quality against the peers, and how much of the machine MCLP uses."""

import math
from functools import partial

import numpy as np
import pyroomacoustics
import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

from benchmarks import peers
from benchmarks.measuring import compare, sdr, show
from benchmarks.sets import scenes
from benchmarks.settings import RATE, Settings
from torchsep import Dereverberator, Separator, nn
from torchsep.evaluation.scenes import Scene
from torchsep.geometry.angles import azimuth_distance_deg, to_angles

MORE_OPERATIONS = {
    torch.ops.aten.baddbmm_: lambda _, left, right, **__: 2 * math.prod(left) * right[-1],
    torch.ops.aten.linalg_cholesky_ex: lambda matrix, **_: math.prod(matrix) * matrix[-1] // 3,
    torch.ops.aten.linalg_solve_triangular: lambda matrix, values, **_: math.prod(values) * matrix[-1],
}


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
    ours = results["torchsep fast"].seconds
    rows = [[name, r.seconds, r.seconds / ours, r.peak_mb, sdr(scene, r.output[:1])] for name, r in results.items()]
    show("Dereverberation, one talker", ["", "seconds", "over fast", "peak MB", "SDR dB"], rows)


def separation(chosen: list[Scene], device: str, repeats: int) -> None:
    """Each scene is timed once; the medians are over scenes."""
    found: dict[str, list[tuple[float, float, float]]] = {}
    for scene in chosen:
        waveform = torch.from_numpy(scene.mixture).to(device)
        systems = {
            f"torchsep {preset}": partial(Separator(scene.array, RATE, 2, preset).to(device), waveform)
            for preset in ("fast", "quality")
        }
        systems["WPE + AuxIVA"] = partial(peers.wpe_auxiva, waveform, 2)
        for name, r in compare(systems, device, max(1, repeats // len(chosen))).items():
            found.setdefault(name, []).append(
                (r.seconds, r.peak_mb, sdr(scene, getattr(r.output, "sources", r.output)))
            )
    peer = np.median(found["WPE + AuxIVA"], 0)[0]
    medians = {name: np.median(values, 0) for name, values in found.items()}
    rows = [[name, m[0], peer / m[0], m[1], np.mean(found[name], 0)[2]] for name, m in medians.items()]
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
    work = {"matrix product": lambda: square @ square}
    work |= {f"MCLP {preset}": partial(Dereverberator(RATE, preset).mclp, spectrum) for preset in ("fast", "quality")}
    rates = {}
    for name, result in compare(work, device, repeats).items():
        with FlopCounterMode(display=False, custom_mapping=MORE_OPERATIONS) as counter:
            work[name]()
        rates[name] = 4 * counter.get_total_flops() / result.seconds / 1e9  # the counter takes the numbers for real
    rows = [[name, rate, rate / rates["matrix product"]] for name, rate in rates.items()]
    show("Arithmetic, complex64", ["", "GFLOP/s", "share of peak"], rows)
