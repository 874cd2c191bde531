"""The mathematics: tensors in, tensors out. Spectra are (..., channel, freq, frame).

A frame or a channel that is exactly zero counts as absent and enters no statistic. That one rule
covers padding, digital silence and dead microphones.
"""

from torchsep.functional.clustering.spatial_mixture import spatial_mixture
from torchsep.functional.dereverberation.mclp import mclp
from torchsep.functional.dereverberation.weighted_prediction import weighted_prediction
from torchsep.functional.localization.music import doa_function, noise_projectors
from torchsep.functional.localization.steering import steering_vectors
from torchsep.functional.separation.beamformer import beamform
from torchsep.functional.separation.geometric_separation import demix, geometric_separation
from torchsep.functional.separation.post_filter import post_filter, residual_variance
from torchsep.functional.separation.wiener_filter import wiener_filter
from torchsep.functional.stft import istft, stft

__all__ = [
    "beamform",
    "demix",
    "doa_function",
    "geometric_separation",
    "istft",
    "mclp",
    "noise_projectors",
    "post_filter",
    "residual_variance",
    "spatial_mixture",
    "steering_vectors",
    "stft",
    "weighted_prediction",
    "wiener_filter",
]
