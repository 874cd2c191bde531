"""What listeners would think of speech that has no reference, as DNSMOS predicts it (Reddy, Gopal and Cutler)."""

import numpy as np

from torchsep.errors import import_extra

RATE = 16000
RMS, PEAK = 0.05, 0.99
WORST = 1.0


def dnsmos(track: np.ndarray, sample_rate: int) -> float:
    """The overall score of DNSMOS P.835, from 1 to 5."""
    model = import_extra("speechmos.dnsmos", "metrics")
    return float(model.run(at_listening_level(track, sample_rate), RATE)["ovrl_mos"]) if track.any() else WORST


def at_listening_level(track: np.ndarray, sample_rate: int) -> np.ndarray:
    """At 16 kHz and one loudness, since the models mind both."""
    track = import_extra("scipy.signal", "metrics").resample_poly(track.astype(np.float64), RATE, sample_rate)
    return track * min(RMS / (track.std() + 1e-12), PEAK / (np.abs(track).max() + 1e-12))
