"""A pipeline holds blocks and settings, and hands each stage those that it uses.

`check_input` is read here and in the pipelines' entry points alone. No stage knows of it.
"""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Self, TypeVar

import torch
from torch import Tensor
from torch.nn import Module

from torchsep import nn
from torchsep.errors import InputError
from torchsep.findings import Finding, warn_of
from torchsep.functional.support.precision import full_precision
from torchsep.geometry import MicArray
from torchsep.limits import MAX_ASKED_SOURCES
from torchsep.networks.activity import Activity
from torchsep.networks.judge import Judge
from torchsep.networks.linking import Linking
from torchsep.networks.voice import Voice
from torchsep.nn import protocols
from torchsep.nn.block import check_num_sources, is_stock
from torchsep.nn.directions import OnsetDirections, RoughVoting
from torchsep.nn.separation import NullSteering
from torchsep.pipeline.anchor import Anchor
from torchsep.pipeline.bands import Bands, voice_bands
from torchsep.pipeline.counting import BEFORE_LINKING
from torchsep.pipeline.directions import Aims, PaperChain
from torchsep.pipeline.entry import Batch, check_weights
from torchsep.pipeline.extraction import Extraction
from torchsep.pipeline.front import Prepared, Spectra, dereverberate, normalise
from torchsep.pipeline.inspection import Inspection
from torchsep.pipeline.listening import Listening
from torchsep.pipeline.parting import Division, Parting
from torchsep.pipeline.presets import WIENER_FLOOR, Blocks, separating_mclp
from torchsep.pipeline.proposal import Proposal
from torchsep.pipeline.search import Found, Search
from torchsep.pipeline.talkers import aimed_talkers, strongest_talkers

SHORTEST_SEARCH_S = 1.0
AnyModule = TypeVar("AnyModule", bound=Module)


@dataclass(frozen=True)
class Front:
    """To spectra at a standard level, inspected and repaired, and dereverberated."""

    stft: protocols.STFT
    inspection: Inspection | None
    mclp: protocols.MCLP | None
    keeps_factors: bool  # of MCLP, for a second prediction
    bands: Bands  # those that go on to the later stages

    @full_precision
    def __call__(self, batch: Batch, weights: Tensor | None = None) -> Prepared:
        normalised, gain = normalise(batch.waveform, batch.lengths)
        spectrum = self.stft(normalised)
        prepared = Prepared(Spectra(spectrum, spectrum), gain, normalised.shape[-1])
        if self.inspection is not None:
            prepared = self.inspection(prepared, batch.waveform, normalised, batch.lengths)
        del normalised, spectrum  # memory peaks in what follows
        every_band = prepared.spectra.reverberant
        # A caller's weights may leave most frames out, and factors of the rest would not serve another prediction.
        keep_factors = self.keeps_factors and weights is None
        dry, _, factors = dereverberate(heard := self.bands.of(every_band), self.mclp, weights, keep_factors)
        spectra = prepared.spectra._replace(reverberant=heard, dry=dry, factors=factors)
        return prepared._replace(spectra=spectra._replace(every_band=every_band) if self.bands.has_top else spectra)


class Pipeline(Module):
    stft: protocols.STFT
    mclp: protocols.MCLP | None
    prediction: protocols.WeightedPrediction | None
    onset_directions: OnsetDirections | None
    _marker: Tensor
    finds_talkers = False

    def __init__(self, array: MicArray | None, sample_rate: int, check_input: bool, blocks: Blocks) -> None:
        super().__init__()
        self.array, self.sample_rate, self.check_input = array, sample_rate, check_input
        self.bands = Bands(sample_rate)  # those that the stages see, which a view may narrow
        for name, block in {"prediction": None, **blocks}.items():
            setattr(self, name, block)
        self.onset_directions = None if array is None else OnsetDirections(array, sample_rate)
        self.register_buffer("_marker", torch.empty(0), persistent=False)  # with no array, nothing else follows `to`

    @property
    def device(self) -> torch.device:
        return self._marker.device

    @property
    def hop_s(self) -> float:
        return self.stft.hop_length / self.sample_rate

    @property
    def positions(self) -> Tensor | None:
        """With an array: (microphone, 3), or (..., microphone, 3) where each item has its own."""
        return None if self.onset_directions is None else self.onset_directions.positions

    @property
    def front(self) -> Front:
        inspection = Inspection(self.stft, self.sample_rate, self.positions, self.finds_talkers)
        keeps_factors = is_stock(self.prediction, nn.WeightedPrediction)
        return Front(self.stft, inspection if self.check_input else None, self.mclp, keeps_factors, self.bands)

    def prepare(self, batch: Batch, weights: Tensor | None = None) -> Prepared:
        if self.check_input:
            check_weights(weights)
        return self.front(batch, weights)

    def warn_of(self, findings: Iterable[Finding]) -> None:
        warn_of(findings, None if self.array is None else self.array.channels)


class TalkerPipeline(Pipeline):
    """A pipeline that finds talkers. One that only locates them lacks the blocks from `mixture` on.

    One with no array lacks those before it. One that `confirms` has the judge decide who is a talker; the paper's
    system does not, and takes each direction for one.
    """

    voting: protocols.DirectionVoting
    music: protocols.MUSIC | None
    separation: protocols.GeometricSeparation
    post_filter: protocols.PostFilter | None
    mixture: protocols.SpatialMixture | None
    beamformer: protocols.Beamformer | None
    wiener_filter: protocols.WienerFilter | None
    finds_talkers = True
    beams = 2  # the most that are steered for a talker, one after the other

    def __init__(
        self,
        array: MicArray | None,
        sample_rate: int,
        num_sources: int | None,
        check_input: bool,
        blocks: Blocks,
        replaced: Iterable[str],
        confirms: bool,
    ) -> None:
        super().__init__(array, sample_rate, check_input, blocks)
        self.num_sources, self.confirms = num_sources, confirms
        if confirms:
            self.judge, self.activity, self.voice, self.linking = Judge(), Activity(), Voice(), Linking()
        self.replaced = frozenset(replaced)
        self.turn_blocks: Blocks = {}
        if confirms and array is not None:
            # A search needs only a rough start, so quicker blocks stand in for the preset's there.
            self.rough_voting = None if "voting" in replaced else RoughVoting(array, sample_rate)
            self.rough_separation = None if "separation" in replaced else NullSteering()
        if num_sources is not None:
            self.check_num_sources(num_sources)

    @property
    def chain(self) -> PaperChain | None:
        if self.positions is None:
            return None
        return PaperChain(self.positions, self.voting, self.music, self.separation, self.post_filter)

    @property
    def search(self) -> Search:
        if (chain := self.chain) is not None:
            voting, separation = self.rough_voting or chain.voting, self.rough_separation or chain.separation
            chain = replace(chain, voting=voting, separation=separation)
        return Search(self.bands.sample_rate, self.judge, chain, self.onset_directions, may_read=self.check_input)

    @property
    def extraction(self) -> Extraction:
        beamformers = [] if self.beamformer is None else [self.beamformer] * self.beams
        blocks = self.mclp, self.mixture, beamformers, self.prediction, self.wiener_filter
        return Extraction(self.bands.sample_rate, self.chain, *blocks, may_read=self.check_input)

    @property
    def listening(self) -> Listening:
        beams, gain = [nn.Beamformer()], nn.WienerFilter(floor=WIENER_FLOOR)
        quick = Extraction(self.bands.sample_rate, self.chain, self.mclp, None, beams, None, gain, may_read=True)
        return Listening(replace(self.search, merging=BEFORE_LINKING), quick, self.activity, self.voice, self.hop_s)

    @property
    def parting(self) -> Parting:
        return Parting(self.voice, self.linking, self.bands.sample_rate, self.hop_s, may_read=self.check_input)

    def anchor(self, batch: Batch) -> Anchor:
        """For clips in which talkers are to be sought."""
        return Anchor.of(batch, self.stft.hop_length) if self.confirms else Anchor.none(batch)

    def find_talkers(self, spectra: Spectra, num_sources: int | None, counts: Tensor | None = None) -> Proposal:
        """Counted, or as many as are asked for. `counts` (...) lowers `num_sources` for each item."""
        dry, chain = spectra.searchable, self.chain
        if chain is not None and not self.confirms:
            return chain.voted_talkers(dry, num_sources, counts)
        found = self.search(dry, num_sources, counts=counts)
        return strongest_talkers(found, spectra.dry, num_sources, counts)

    def division(
        self, talkers: Proposal, spectra: Spectra, num_sources: int | None, counts: Tensor | None = None
    ) -> Division | None:
        """Into people, where the judge chose the `talkers` and one of them may be two."""
        return None if talkers.confidence is None else self.parting(talkers, spectra.dry, num_sources, counts)

    def talkers_toward(self, spectra: Spectra, aims: Aims) -> tuple[Proposal, Found | None]:
        """A track for each given direction; and what the search found, if there was one."""
        dry, given, chain = spectra.searchable, aims.azimuth_deg.shape[-1], self.chain
        assert chain is not None
        expected = max(given, self.num_sources or 0)
        is_short = dry.shape[-1] * self.hop_s < SHORTEST_SEARCH_S
        if not self.confirms or (is_short and given < dry.shape[-3]):  # so little audio cannot overrule the caller
            return chain.aimed_talkers(dry, aims, expected), None
        found = self.search(dry, expected, aims.azimuth_deg)
        return aimed_talkers(found, aims), found

    def for_voices(self) -> Self:
        """A view whose stages see only the bands up to 8 kHz. A user's own block is given every band."""
        is_presets = self.confirms and not self.replaced
        return self._with(voice_bands(self.sample_rate) if is_presets else self.bands, {})

    def for_found_turns(self) -> Self:
        """A view for a long recording's windows, once listening has found their turns and masks."""
        view = _view((voices := self.for_voices())._with(voices.bands, self.turn_blocks))
        view.beams = 1  # within a turn, a second one gains 0.03 dB for a tenth of the time
        return view

    def for_listening(self) -> Self:
        """A view that takes a quicker MCLP, and only every second band, as the search does anyway."""
        is_presets = self.confirms and self.replaced.isdisjoint(("stft", "mclp", "voting", "music"))
        bands = voice_bands(self.sample_rate, step=2) if is_presets else self.bands
        mclp = self.mclp if "mclp" in self.replaced else separating_mclp("fast", self.sample_rate, bands.step)
        return self._with(bands, {"mclp": mclp, "prediction": None})

    def _with(self, bands: Bands, blocks: Blocks) -> Self:
        if bands == self.bands and not blocks:
            return self
        view = _view(self)
        view.bands = bands
        for name, block in self.named_children():
            if isinstance(block, nn.DirectionVoting) and bands != self.bands:
                setattr(view, name, own := _view(block))
                own._sample_rate = bands.sample_rate
        for name, replacement in blocks.items():
            setattr(view, name, replacement)
        return view

    def with_positions(self, positions: Tensor) -> Self:
        """A view for one call, in which each item has its own. The grid of directions stays that of the array."""
        view = _view(self)
        for name, block in self.named_children():
            if "positions" in block._buffers:
                setattr(view, name, own := _view(block))
                own.positions = positions
        return view

    def check_beamformer(self, given: str) -> None:
        if self.beamformer is None:
            raise InputError(f'{given} drive the beamformer, which this pipeline lacks: use "fast" or "quality"')

    def check_num_sources(self, num_sources: int) -> None:
        if self.array is not None and not self.confirms:
            check_num_sources(num_sources, len(self.array))
        else:
            check_asked_sources(num_sources, self.array)


def check_asked_sources(num_sources: int, array: MicArray | None) -> None:
    most = MAX_ASKED_SOURCES if array is None else max(MAX_ASKED_SOURCES, len(array))
    if not isinstance(num_sources, Integral) or not 1 <= num_sources <= most:
        raise InputError(f"the number of sources must be 1 to {most}, not {num_sources}")


def check_array(array: MicArray | None, needed_for: str | None) -> None:
    """`needed_for` names what cannot do without one."""
    if array is None and needed_for is not None:
        raise InputError(f"{needed_for} needs an array: give the microphones' positions (--array, or a MicArray)")
    if array is not None and not isinstance(array, MicArray):
        raise InputError(f"expected a MicArray, not {type(array).__name__}: use MicArray(positions) or MicArray.load")


def _view(module: AnyModule) -> AnyModule:
    view = copy.copy(module)
    view._modules, view._buffers = dict(module._modules), dict(module._buffers)
    return view
