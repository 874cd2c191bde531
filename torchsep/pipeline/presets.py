"""A preset is a set of blocks with their settings."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from torchsep import nn
from torchsep.errors import InputError
from torchsep.geometry import MicArray
from torchsep.nn.dereverberation import SparingMCLP
from torchsep.pipeline.bands import band_at

PRESETS = ("quality", "fast", "paper")
HIGH_BANDS_HZ = 2000  # from here up, filters half as long lose next to nothing
SHARED_SIZE: dict[str, Any] = {"taps": 30, "coefficients": 96}  # so that both predictions share a factorisation
WIENER_FLOOR = 0.35
AnyBlock = Callable[..., Any] | None
Blocks = Mapping[str, AnyBlock]
_weighted_mclp = partial(nn.MCLP, power_floor=80, iterations=2)


def dereverberation_blocks(preset: str, sample_rate: int) -> Blocks:
    return {"stft": nn.STFT(sample_rate), "mclp": _dereverberating_mclp(preset, sample_rate)}


def localization_blocks(preset: str, sample_rate: int, array: MicArray | None) -> Blocks:
    front = {"stft": nn.STFT(sample_rate), "mclp": separating_mclp(preset, sample_rate)}
    if array is None:
        return front
    steps, momentum = (100, 0.0) if preset == "paper" else (9, 0.75)
    return {
        **front,
        "voting": nn.DirectionVoting(array, sample_rate),
        "music": nn.MUSIC(array, sample_rate, forgetting=0.95) if preset == "paper" else None,
        "separation": nn.GeometricSeparation(iterations=steps, momentum=momentum),
        "post_filter": nn.PostFilter(),
    }


def separation_blocks(preset: str, sample_rate: int, array: MicArray | None) -> Blocks:
    paper, quality, high = preset == "paper", preset == "quality", band_at(HIGH_BANDS_HZ, sample_rate)
    return {
        **localization_blocks(preset, sample_rate, array),
        "mixture": nn.SpatialMixture(rounds=1, iterations=3) if quality else None,
        "beamformer": None if paper else nn.Beamformer(),
        "prediction": nn.WeightedPrediction(**SHARED_SIZE, halve_taps_from=high) if quality else None,
        "wiener_filter": None if paper else nn.WienerFilter(floor=WIENER_FLOOR),
    }


def blocks_within_turns(preset: str, sample_rate: int) -> Blocks:
    """Those that differ where listening has found the turns of a long recording's windows.

    A talker's filter is then fitted to a few seconds, for which a shorter one is better. And the mixture model has
    little to add to masks that start from listening's.
    """
    if preset != "quality":
        return {}
    size: dict[str, Any] = SHARED_SIZE | {"coefficients": 64}
    high = band_at(1500, sample_rate)
    mclp = _weighted_mclp(**size, halve_taps_from=high, halve_frames_from=high)
    return {"mclp": mclp, "mixture": None, "prediction": nn.WeightedPrediction(**size, halve_taps_from=high)}


def replace_blocks(blocks: Blocks, replacements: Blocks, required: Sequence[str]) -> Blocks:
    for name, block in replacements.items():
        if name not in blocks:
            raise InputError(f"unknown block {name!r}: choose from {', '.join(blocks)}")
        if isinstance(block, type) or (not callable(block) and (block is not None or name in required)):
            wanted = "a module or a function" + ("" if name in required else ", or None")
            raise InputError(f"the block {name!r} must be {wanted}, not {block}")
    return {**blocks, **replacements}


def _dereverberating_mclp(preset: str, sample_rate: int) -> nn.MCLP:
    mclp = partial(SparingMCLP, sample_rate, taps=30, epsilon=0.5)
    if preset == "quality":  # no later stage makes up for an early stop
        return mclp(coefficients=120, iterations=5, threshold=0.6, power_floor=10, **_halved(2500, sample_rate))
    if preset == "fast":
        return mclp(coefficients=64, iterations=2, power_floor=5, **_halved(1250, sample_rate))
    return _papers_mclp(preset)


def separating_mclp(preset: str, sample_rate: int, band_step: int = 1) -> nn.MCLP:
    """With a `band_step`, it is for a spectrum that has only some of the bands."""
    if preset == "quality":
        return _weighted_mclp(**SHARED_SIZE, **_halved(HIGH_BANDS_HZ / band_step, sample_rate))
    if preset == "fast":
        return _weighted_mclp(taps=30, coefficients=56, epsilon=0.5, **_halved(1000 / band_step, sample_rate))
    return _papers_mclp(preset)


def _halved(from_hz: float, sample_rate: int) -> dict[str, Any]:
    return dict.fromkeys(("halve_taps_from", "halve_frames_from"), band_at(from_hz, sample_rate))


def _papers_mclp(preset: str) -> nn.MCLP:
    if preset != "paper":
        raise InputError(f"unknown preset {preset!r}: choose from {', '.join(PRESETS)}")
    return nn.MCLP(
        taps=30,
        iterations=2000,
        threshold=0.05,
        reweight_every=50,
        epsilon=0.2,
        grouped=False,
        tolerance=0.1,
        frames_per_coefficient=2.5,
    )
