"""What a pipeline asks of each kind of block. Each is named after the class in `torchsep.nn` that follows it.

A block is a module, or a plain function. It is called with one clip or one window of a long recording, under any
leading dimensions, and must not change its arguments. Spectra are complex. A frame, a channel or a source that is
exactly zero is absent, and must give no NaN.
"""

from typing import Protocol

from torch import Tensor


class STFT(Protocol):
    """Frame k covers the `window_length` samples before sample (k + 1) `hop_length`, with zeros beyond the ends."""

    window_length: int  # a multiple of the hop
    hop_length: int

    def __call__(self, waveform: Tensor, /) -> Tensor:
        """(..., time) to (..., freq, frame), from 0 Hz to half the sample rate, with every frame that has a sample."""

    def inverse(self, spectrum: Tensor, length: int, /) -> Tensor:
        """(..., freq, frame) back to (..., length)."""


class MCLP(Protocol):
    def __call__(self, spectrum: Tensor, weights: Tensor | None = None, /) -> Tensor:
        """(..., channel, freq, frame), dereverberated. `weights` are passed only if the pipeline's caller gave some."""


class DirectionVoting(Protocol):
    def __call__(
        self, spectrum: Tensor, num_sources: int, azimuth_deg: Tensor | None, /
    ) -> tuple[Tensor, Tensor, Tensor]:
        """So many directions, which may be more than the channels. The first lie near `azimuth_deg` (..., known).

        Returns:
            Unit vectors (..., source, 3); the evidence for each, (..., source), which is above 1 for a talker;
            and how well the audio fits the array, (...), from 0 to 1, or ones if that is unknown.
        """


class MUSIC(Protocol):
    def __call__(self, spectrum: Tensor, num_sources: int, present: Tensor, /) -> Tensor:
        """Unit vectors (..., source, 3), likeliest first. Each item has `present` (...) talkers."""


class GeometricSeparation(Protocol):
    def __call__(self, spectrum: Tensor, steering: Tensor, /) -> tuple[Tensor, Tensor]:
        """A beam for each column of `steering` (..., freq, channel, source). The bands may be any few of the STFT's.

        Returns:
            The sources, and the variance of their errors: both (..., source, freq, frame).
        """


class PostFilter(Protocol):
    def __call__(self, sources: Tensor, variance: Tensor, /) -> Tensor:
        """Cleaner sources, from what `GeometricSeparation` returns."""


class SpatialMixture(Protocol):
    def __call__(self, spectrum: Tensor, masks: Tensor, /) -> Tensor:
        """Better `masks` (..., source, freq, frame), from 0 to 1, for the dry `spectrum`."""


class Beamformer(Protocol):
    def __call__(
        self,
        spectrum: Tensor,
        masks: Tensor,
        steering: Tensor,
        source_power: Tensor | None = None,
        /,
        *,
        activity: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """A linear filter for each talker. The last two arguments are passed only where there are any.

        Args:
            spectrum: the dry channels, (..., channel, freq, frame).
            masks: each talker's share of each point, (..., source, freq, frame). Zero in damaged frames.
            steering: (..., freq, channel, source), zero but at a talker's reference microphone. The output is to be
                the talker's sound at that microphone, divided by this entry.
            source_power: an estimate of each talker's power, shaped like `masks`, and zero in those frames too.
            activity: (..., source, frame), the weight of each frame in what a talker's beam is to cancel.

        Returns:
            The tracks (..., source, freq, frame), and the mean power of what else they hold (..., source, freq, 1).
        """


class WeightedPrediction(Protocol):
    def __call__(self, spectrum: Tensor, tracks: Tensor, source_power: Tensor, activity: Tensor | None, /) -> Tensor:
        """`tracks` (..., source, freq, frame) with less reverberation, given the reverberant `spectrum`.

        `source_power` is the talker's part of each track's power, and `activity` (..., source, frame) any given turns.
        """


class WienerFilter(Protocol):
    def __call__(self, sources: Tensor, noise_power: Tensor, masks: Tensor, /) -> Tensor:
        """Cleaner sources, from what `Beamformer` returns, and the talkers' masks."""
