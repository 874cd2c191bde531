"""The GPUs of this machine: which of them work, and how much memory each has left."""

import torch

from torchsep.errors import describe
from torchsep.functional.support.band_blocks import free_bytes

LIBRARIES_MB = 300  # cuFFT's plans and the libraries' kernels, which lie outside torch's allocator
MOST_PLANS = 64  # cuFFT makes some for each new shape of batch, and torch would keep thousands
USABLE = 0.8  # the allocator's fragments take the rest


def cards_of(device: str) -> list[str]:
    """Those that the name stands for."""
    return [device] if ":" in device else [f"cuda:{card}" for card in range(torch.cuda.device_count())]


def usable_mb(card: str) -> int:
    """What tensors may take. Asking gives this process its context on the card, so that is counted."""
    try:
        return max(0, int(USABLE * (free_bytes(torch.device(card)) / 1e6 - LIBRARIES_MB)))
    except RuntimeError:  # no room for a context, or another process has the card to itself
        return 0


def fault_of(card: str) -> str | None:
    """torch lists a card that it has no kernels for, and loads each library only at its first use. So try each."""
    try:
        spectra = torch.fft.rfft(torch.ones(2, 2, 4, device=card))  # cuFFT
        matrices = spectra.bmm(spectra.mH) + torch.eye(2, device=card)  # cuBLAS
        torch.linalg.cholesky_ex(matrices)[0].abs().sum().item()  # cuSOLVER; and NVRTC compiles a complex `abs`
    except (RuntimeError, AssertionError) as error:
        return describe(error)
    return None


def tidy(device: str, thoroughly: bool = False) -> None:
    """Keeps cuFFT's plans few. After memory has run out, the libraries also get back what torch holds in reserve."""
    if device == "cpu":
        return
    index = torch.device(device).index
    plans = torch.backends.cuda.cufft_plan_cache[torch.cuda.current_device() if index is None else index]
    if thoroughly or plans.size > MOST_PLANS:
        plans.clear()
    if thoroughly:
        torch.cuda.empty_cache()
