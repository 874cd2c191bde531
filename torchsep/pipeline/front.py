"""The stages that every pipeline begins and ends with: to spectra, dereverberated, and back to waveforms."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchsep import nn
from torchsep.channels.joint_stereo import collapsed_points
from torchsep.channels.offsets import Offsets, align
from torchsep.findings import Finding
from torchsep.functional.dereverberation.mclp import Prediction
from torchsep.functional.dereverberation.prediction import Factors
from torchsep.functional.support.host import fetched, sent
from torchsep.functional.support.linalg import nonzero
from torchsep.nn import protocols
from torchsep.nn.block import check_returned, is_stock
from torchsep.pipeline.entry import is_inside

ROUNDING = 1e-6  # of the peak


class Spectra(NamedTuple):
    """Both spectra are (..., channel, freq, frame), with zeros for the channels that are left out."""

    reverberant: Tensor
    dry: Tensor
    whole: Tensor | None = None  # (..., frame): false where a channel was missing, and has been estimated
    intact: Tensor | None = None  # (..., frame): false where samples were clipped or wrapped
    factors: Factors | None = None  # MCLP's, of these very frames
    isolated: Tensor | None = None  # (..., channel): it holds a voice, and shares nothing with the others
    every_band: Tensor | None = None  # of `reverberant`, if the two spectra have only the lower ones

    @property
    def reliable(self) -> Tensor | None:
        """The frames that are both whole and intact, by which alone beams are steered. None for all."""
        if self.whole is None or self.intact is None:
            return self.intact if self.whole is None else self.whole
        return self.whole & self.intact

    @property
    def searchable(self) -> Tensor:
        """Where to look for talkers: a channel that we estimated, or a codec made up, puts them in false places."""
        dry = self.dry if self.whole is None else self.dry * self.whole[..., None, None, :]
        return dry * ~collapsed_points(self.reverberant) if dry.shape[-3] == 2 else dry


class Prepared(NamedTuple):
    """What the front end makes of a batch, and what it found and repaired on the way."""

    spectra: Spectra  # at a standard level
    gain: Tensor  # (..., 1, time or 1): restores the input's level, and keeps the padding zero
    samples: int
    offsets: Offsets | None = None  # if any channel was out of step
    findings: Sequence[Finding] = ()

    @property
    def retimed(self) -> Tensor | None:
        return None if self.offsets is None else sent(self.offsets.moved, self.gain)


def normalise(waveform: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
    """The waveform with no offset and a peak near one, and the `gain` that restores it. Digital silence stays zero."""
    loudest = waveform.detach().abs().amax(-2, keepdim=True)
    peak, sounding = nonzero(loudest.amax(-1, keepdim=True)), (loudest > 0).to(waveform.dtype)
    waveform = waveform / peak
    offset = waveform.sum(-1, keepdim=True) / sounding.sum(-1, keepdim=True).clamp(min=1)
    waveform -= offset * sounding
    # Of a constant, only rounding errors are left.
    waveform *= waveform.detach().amax(-1, keepdim=True) - waveform.detach().amin(-1, keepdim=True) > ROUNDING
    return waveform, peak if lengths is None else peak * is_inside(waveform, lengths)


def dereverberate(
    spectrum: Tensor, mclp: protocols.MCLP | None, weights: Tensor | None = None, keep_factors: bool = False
) -> Prediction:
    """Only our own MCLP tells its filters and factors."""
    if mclp is None:
        return Prediction(spectrum)
    if is_stock(mclp, nn.MCLP):
        return mclp.fit(spectrum, weights, keep_factors=keep_factors)
    dry = mclp(spectrum) if weights is None else mclp(spectrum, weights)
    return Prediction(check_returned("mclp", dry, spectrum.shape))


def restore(spectrum: Tensor, stft: protocols.STFT, prepared: Prepared, references: Tensor | None = None) -> Tensor:
    """Waveforms at the input's level. Each keeps the timing that its one of `references` has in the input."""
    tracks = stft.inverse(spectrum, prepared.samples) * prepared.gain
    if prepared.offsets is None or references is None:
        return tracks
    back = prepared.offsets.undoing(*fetched(references))
    return align(tracks, back, range(prepared.samples)) * prepared.gain.sign()
