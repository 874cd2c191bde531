"""The peers, from waveform to waveform. All share torch's STFT (1024/256, Hann), the quickest at hand."""

from contextlib import suppress
from functools import partial
from unittest.mock import patch

import numpy as np
import pyroomacoustics
import torch
import torchiva
from nara_wpe import torch_wpe, wpe
from torch import Tensor

DELAY, ITERATIONS = 2, 3
# Chosen on scenes that served our own tuning. SDR has settled after so many iterations.
AUXIVA_SPARE, AUXIVA_ITERATIONS = 2, 60
FASTMNMF_SPARE, FASTMNMF_ITERATIONS = 1, 200


def analyse(waveform: Tensor) -> Tensor:
    """(freq, channel, frame)."""
    window = torch.hann_window(1024, device=waveform.device)
    return torch.stft(waveform, 1024, 256, window=window, return_complex=True).transpose(0, 1).contiguous()


def synthesise(spectrum: Tensor | np.ndarray, like: Tensor) -> Tensor:
    spectrum = torch.as_tensor(spectrum).to(torch.complex64).transpose(0, 1)
    return torch.istft(
        spectrum, 1024, 256, window=torch.hann_window(1024, device=spectrum.device), length=like.shape[-1]
    )


def nara_numpy(waveform: Tensor) -> Tensor:
    return synthesise(wpe.wpe_v8(analyse(waveform).cpu().cdouble().numpy(), 10, DELAY, ITERATIONS), waveform)


def nara_torch(waveform: Tensor) -> Tensor:
    return synthesise(torch_wpe.wpe_v6(analyse(waveform), 10, DELAY, ITERATIONS), waveform)


def torchiva_wpe(waveform: Tensor) -> Tensor:
    # torchiva counts the frames that it skips, so its delay is one less.
    dry = torchiva.WPE(n_iter=ITERATIONS, n_delay=DELAY - 1, n_taps=10)(analyse(waveform).transpose(0, 1))
    return synthesise(dry.transpose(0, 1), waveform)


def nara_online(waveform: Tensor) -> Tensor:
    spectrum = analyse(waveform).cpu().cdouble().numpy()
    online = wpe.OnlineWPE(10, DELAY, 0.9999, channel=len(waveform), frequency_bins=len(spectrum))
    return synthesise(np.stack([online.step_frame(frame) for frame in spectrum.transpose(2, 0, 1)], -1), waveform)


def quick_wpe_auxiva(waveform: Tensor, talkers: int) -> Tensor:
    """The one that is timed. It stops early and has no spare output, so that no ratio flatters us."""
    return _auxiva(_dry(waveform), talkers, 30, waveform)


def wpe_auxiva(waveform: Tensor, talkers: int) -> Tensor:
    return _auxiva(_dry(waveform), talkers + AUXIVA_SPARE, AUXIVA_ITERATIONS, waveform)


def separations(waveform: Tensor, talkers: int) -> dict[str, Tensor]:
    """Both of pyroomacoustics' separators, after the same WPE. Each has spare outputs, which take the noise."""
    dry = _dry(waveform)
    return {
        "WPE + AuxIVA": _auxiva(dry, talkers + AUXIVA_SPARE, AUXIVA_ITERATIONS, waveform),
        "WPE + FastMNMF2": _fastmnmf2(dry, talkers + FASTMNMF_SPARE, waveform),
    }


def _auxiva(dry: np.ndarray, outputs: int, iterations: int, like: Tensor) -> Tensor:
    sources = pyroomacoustics.bss.auxiva(dry, n_src=min(outputs, len(like)), n_iter=iterations, model="gauss")
    return synthesise(sources.transpose(1, 2, 0), like)


def _fastmnmf2(dry: np.ndarray, outputs: int, like: Tensor) -> Tensor:
    level = np.sqrt(np.mean(np.abs(dry) ** 2))  # its model starts at about unit power
    for precision in (np.complex64, np.complex128):  # the first is three times as quick, and seldom too coarse
        np.random.seed(0)
        with suppress(np.linalg.LinAlgError), patch("numpy.einsum", partial(np.einsum, optimize=True)):  # by BLAS
            sources = pyroomacoustics.bss.fastmnmf2((dry / level).astype(precision), outputs, FASTMNMF_ITERATIONS)
            if np.isfinite(sources).all():
                return synthesise(level * sources.transpose(1, 2, 0), like)
    raise SystemExit("FastMNMF2 diverged")


def _dry(waveform: Tensor) -> np.ndarray:
    """(frame, freq, channel), as pyroomacoustics takes it."""
    spectrum = analyse(waveform).cpu().cdouble().numpy()
    return wpe.wpe_v8(spectrum, 15 if spectrum.shape[-1] > 300 else 5, DELAY, ITERATIONS).transpose(2, 0, 1)
