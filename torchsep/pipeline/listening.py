"""The first step through a long recording: what each window holds, as pieces of speech that are one person's each.

The search gives a window's local sources. A source is a place, which two people may share, so its speech is cut into
pieces of a few seconds. Each piece is described by its time, its place and its voice, and the audio is let go.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.clustering.rough_tracks import rough_tracks
from torchsep.functional.clustering.subsample import FRAME_STEP, Subsample
from torchsep.functional.support.band_blocks import swap_bands
from torchsep.functional.support.host import fetched, sent
from torchsep.functional.support.linalg import nonzero, power, products, take_rows, unit_rows
from torchsep.functional.support.smoothing import moving_average
from torchsep.limits import MAX_COUNTED_SOURCES
from torchsep.networks.activity import Activity
from torchsep.networks.features import Features, bands_of, features
from torchsep.networks.voice import Voice
from torchsep.nn import protocols
from torchsep.pipeline.extraction import Extraction, Levels
from torchsep.pipeline.front import Spectra
from torchsep.pipeline.parting import Division
from torchsep.pipeline.proposal import Proposal
from torchsep.pipeline.search import Found, Search, describe, summed_masks
from torchsep.pipeline.talkers import propose
from torchsep.pipeline.turns import FULL_MASK, LONGEST_PAUSE_S, bridged, runs
from torchsep.pipeline.windows import Turn, Window

SHORTEST_PIECE_S, LONGEST_PIECE_S, SHORTEST_PAUSE_S = 0.25, 3.0, 0.2
# The chance that a piece must reach somewhere, and that down to which it goes on. Under another's voice, a remark is
# sure only at its loudest, and what a turn leaves out is silenced.
SURE, POSSIBLE = 0.5, 0.1
BAND_STEP = 2  # between the subsample's bands that describe a place


class Pieces(NamedTuple):
    """All lie on the host, and have a row for each piece."""

    spans_s: Tensor  # (piece, 2): its start and its end
    source: Tensor  # a number that those of one local source share
    confidence: Tensor  # the judge's, in that source
    sureness: Tensor  # the mean chance that its frames are a turn
    microphones: Tensor  # how many were live
    voice: Tensor  # (piece, size), unit vectors
    responses: Tensor  # (piece, band, channel): how it sounds at the microphones, as unit vectors
    clarity: Tensor  # (piece, band): how far each band is to be trusted
    direction: Tensor  # (piece, 3); NaN with no array
    energy: Tensor
    masks: Tensor  # (piece, band, frame) on the subsample, in bytes, from which extraction starts
    first_frame: Tensor  # of those, among the frames of the STFT

    @property
    def length_s(self) -> Tensor:
        return (self.spans_s[:, 1] - self.spans_s[:, 0]).float()

    def at(self, rows: Tensor | slice | int) -> "Pieces":
        return Pieces(*(field[rows] for field in self))

    @classmethod
    def joined(cls, parts: Sequence["Pieces"]) -> "Pieces":
        return cls(*map(torch.cat, zip(*parts, strict=True)))


class LocalSources(NamedTuple):
    """Of a batch of windows."""

    subsample: Subsample
    masks: Tensor  # (window, source, band, frame), on the subsample
    confidence: Tensor  # (window, source)
    powers: Tensor  # (window, source, freq, frame): of each one's track


def features_of(subsample: Subsample, masks: Tensor) -> Features:
    return features(rough_tracks(subsample.points, masks), subsample.points, bands_of(subsample.layout, like=masks))


@dataclass(frozen=True)
class Listening:
    search: Search
    extraction: Extraction  # a quick one: its tracks are only listened to
    activity: Activity
    voice: Voice
    hop_s: float

    def local_sources(self, spectra: Spectra) -> tuple[LocalSources, Found]:
        """Each of the search's candidates, however doubtful, with a track."""
        # Frames with an estimated channel are searched too: a false place costs less than a lost turn.
        found = self.search(spectra._replace(whole=None).searchable, None)
        candidates = found.candidates
        everyone = propose(found, torch.diag_embed(candidates.present.to(candidates.confidence.dtype)))
        everyone = everyone._replace(voices=candidates.is_talker.sum(-1))
        levels, references = Levels.of(spectra, self.search.sample_rate), everyone.references(spectra.dry, None)
        tracks = self.extraction(spectra, levels, everyone, references).filtered
        return LocalSources(found.subsample, candidates.masks, candidates.confidence, power(tracks)), found

    def pieces(self, sources: LocalSources) -> list[Pieces]:
        """For each window, with times counted from its first frame."""
        subsample, frame_s = sources.subsample, FRAME_STEP * self.hop_s
        chances = self.activity(features_of(subsample, sources.masks), sources.confidence).sigmoid()
        loudness = moving_average(sources.powers.sum(-2), 5, -1)[..., ::FRAME_STEP]
        cuts = [_cut(own, levels, frame_s) for own, levels in zip(*fetched(chances, loudness), strict=True)]

        source, start, end, member, within = _marked(cuts, chances)
        masks = summed_masks(member, sources.masks) * within.unsqueeze(-2)
        rough = rough_tracks(subsample.points, masks)
        weights = member.mT.unsqueeze(-1) * within.repeat_interleave(FRAME_STEP, -1).unsqueeze(-3)
        voices = self.voice(sources.powers, weights[..., : sources.powers.shape[-1]], self.search.sample_rate)
        described = (
            torch.stack([start, end], -1).double() * frame_s,
            source,
            sources.confidence.gather(-1, source),
            (products(member, chances) * within).sum(-1) / nonzero(within.sum(-1)),
            subsample.points.rank.amax((-3, -2)).clamp(min=1).expand(source.shape),
            (voices * member.mT.unsqueeze(-1)).sum(-3),
            unit_rows(rough.responses[..., ::BAND_STEP, :].contiguous()),
            swap_bands(rough.clarity).squeeze(-1)[..., ::BAND_STEP],
            describe(self.search.onset_directions, subsample, masks)[0],
            (products(member, loudness) * within).sum(-1).double(),
            _from_start(masks, start, round(LONGEST_PIECE_S / frame_s)),
            FRAME_STEP * start,
        )
        on_host = Pieces(*(field.cpu() for field in described))
        return [on_host.at(window).at(slice(len(own))) for window, own in enumerate(cuts)]

    def turns(self, talkers: Proposal, division: Division | None, delays_s: Sequence[float]) -> list[list[Turn]]:
        """For each of a batch of clips, in which the judge has chosen the talkers. Their frames lag by `delays_s`."""
        assert talkers.sampled is not None and talkers.confidence is not None
        (subsample, masks), frame_s = talkers.sampled, FRAME_STEP * self.hop_s
        chances = self.activity(features_of(subsample, masks), talkers.confidence.nan_to_num()).sigmoid()
        if division is not None:
            talkers, masks = division.people, take_rows(masks, division.talker)
            chances = take_rows(chances, division.talker) * division.share
        # Whoever has a track speaks at some time.
        (speaking,) = fetched((chances > chances.amax(-1, keepdim=True) / 2) & talkers.heard.unsqueeze(-1))
        cuts = [
            [(row, a, b) for row, own in enumerate(rows) for a, b in bridged(runs(own), LONGEST_PAUSE_S / frame_s)]
            for rows in speaking
        ]
        *_, member, within = _marked(cuts, chances)
        directions = describe(
            self.search.onset_directions, subsample, summed_masks(member, masks) * within[..., None, :]
        )
        return [
            [
                Turn(row, max(0.0, start * frame_s - delay_s), end * frame_s - delay_s, direction)
                for (row, start, end), direction in zip(own, where, strict=False)
            ]
            for own, where, delay_s in zip(cuts, directions[0].cpu(), delays_s, strict=True)
        ]


def _marked(cuts: Sequence[Sequence[tuple[int, int, int]]], chances: Tensor) -> tuple[Tensor, ...]:
    """Each cut's source, start and end (window, cut), and ones at its (window, cut, source) and at its frames."""
    table = np.zeros((len(cuts), max(1, *map(len, cuts)), 3), int)
    for rows, own in zip(table, cuts, strict=True):
        rows[: len(own)] = np.reshape(own, (-1, 3))
    source, start, end = sent(table, chances).unbind(-1)
    sources, frames = (torch.arange(size, device=chances.device) for size in chances.shape[-2:])
    member, within = source.unsqueeze(-1) == sources, (start.unsqueeze(-1) <= frames) & (frames < end.unsqueeze(-1))
    return source, start, end, member.to(chances.dtype), within.to(chances.dtype)


def _from_start(masks: Tensor, start: Tensor, frames: int) -> Tensor:
    """So many frames of each of `masks` (window, piece, band, frame), as bytes."""
    numbers = start[..., None, None] + torch.arange(frames, device=start.device)
    return (FULL_MASK * pad(masks, (0, frames)).take_along_dim(numbers, -1)).round().to(torch.uint8)


def _cut(chances: np.ndarray, loudness: np.ndarray, frame_s: float) -> list[tuple[int, int, int]]:
    """The source, the first frame and the end of each piece. Long runs are cut where they are quietest."""
    shortest, longest, pause = (round(x / frame_s) for x in (SHORTEST_PIECE_S, LONGEST_PIECE_S, SHORTEST_PAUSE_S))
    pieces = []
    for source, (own, levels) in enumerate(zip(chances, loudness, strict=True)):
        possible = runs(own > POSSIBLE)
        for start, end in bridged(possible[[own[a:b].max() > SURE for a, b in possible]], pause):
            while end - start > longest:
                first, last = start + longest // 2, min(start + longest, end - longest // 3)
                pieces.append((source, start, cut := first + int(levels[first:last].argmin())))
                start = cut
            pieces += [(source, start, end)] * int(end - start >= shortest)
    return pieces


def in_recording(
    pieces: Pieces, window: Window, number: int, stft: protocols.STFT, sample_rate: int
) -> tuple[Pieces, Tensor]:
    """With the recording's times, and sources that no other window has; and which of them reach into its core."""
    first_sample = window.span.start - stft.window_length / 2  # where its share of the time begins
    spans_s = (pieces.spans_s + first_sample / sample_rate).clamp(
        window.core.start / sample_rate, window.core.stop / sample_rate
    )
    source, frame = (
        pieces.source + number * MAX_COUNTED_SOURCES,
        pieces.first_frame + window.span.start // stft.hop_length,
    )
    placed = pieces._replace(spans_s=spans_s, source=source, first_frame=frame)
    return placed, placed.length_s > SHORTEST_PIECE_S / 4


def background(subsample: Subsample) -> Tensor:
    """The spatial covariance (band, channel, channel) against which places are compared, summed over the windows."""
    factor = subsample.points.factor[..., ::BAND_STEP, :, :]
    return (factor @ factor.mH).sum(0).cpu()
