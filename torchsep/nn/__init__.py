"""The pipeline's blocks: thin modules that hold settings and check shapes. None has weights or state.

`protocols` says what a block of your own must take and return.
"""

from torchsep.nn import protocols
from torchsep.nn.dereverberation import MCLP, WeightedPrediction
from torchsep.nn.directions import MUSIC, DirectionVoting
from torchsep.nn.separation import Beamformer, GeometricSeparation, PostFilter, SpatialMixture, WienerFilter
from torchsep.nn.stft import STFT

__all__ = [
    "MCLP",
    "MUSIC",
    "STFT",
    "Beamformer",
    "DirectionVoting",
    "GeometricSeparation",
    "PostFilter",
    "SpatialMixture",
    "WeightedPrediction",
    "WienerFilter",
    "protocols",
]
