"""Who is who in a clip, by voice: a talker of the search is a place, at which two people may take turns.

A long recording's pieces of speech are merged into people. In a clip, the judge has weighed place and time already, so
one question is left, which takes a fixed amount of work: are the two most unlike sides of a talker's pieces one voice?
One beam serves both people, and its track is dealt out between them in time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.functional.clustering.subsample import FRAME_STEP, WhitenedPoints
from torchsep.functional.support.levels import point_power
from torchsep.functional.support.linalg import nonzero, principal_vector, products, take_rows
from torchsep.functional.support.smoothing import moving_average, ramp
from torchsep.limits import MAX_COUNTED_SOURCES
from torchsep.networks.linking import Linking, side_features
from torchsep.networks.voice import Voice
from torchsep.pipeline.counting import ASKED
from torchsep.pipeline.proposal import Proposal, References
from torchsep.pipeline.talkers import held_sound, track_order

PIECE_S, SHORTEST_SIDE_S = 1.5, 2.0
ALONE, AUDIBLE = (0.5, 0.9), (0.05, 0.2)  # ramps: of all talkers' sound, and of a talker's own loudest
SYLLABLE_FRAMES, DIP_FRAMES = 11, 5
ASIDE = 1e-3  # the weight of other frames, by which a piece that is all overlap still takes a side


class Sides(NamedTuple):
    """A talker's speech, dealt to two sides so that their voices differ most."""

    is_second: Tensor  # (..., frame), on the subsample
    length_s: Tensor  # (..., 2)
    features: Tensor


class Division(NamedTuple):
    """How each person's track comes from a talker's."""

    people: Proposal
    talker: Tensor  # (..., person)
    share: Tensor  # (..., person, frame): ones at the frames of the subsample that are theirs

    def tracks(self, spectra: Tensor) -> Tensor:
        """From (..., talker, freq, frame), without the other's turns."""
        share = self.share.repeat_interleave(FRAME_STEP, -1).narrow(-1, 0, spectra.shape[-1])
        return take_rows(spectra, self.talker) * share.unsqueeze(-2)

    def beams(self, spectra: Tensor) -> Tensor:
        """The same, with both people's turns."""
        return take_rows(spectra, self.talker) * self.people.heard[..., None, None]

    def references(self, references: References) -> References:
        own = references.own.gather(-1, self.talker)
        return references._replace(own=own.where(self.people.heard, references.common))


@dataclass(frozen=True)
class Parting:
    voice: Voice
    linking: Linking
    sample_rate: int
    hop_s: float
    may_read: bool  # from the device, to skip work that cannot change the result

    @torch.no_grad()
    def __call__(
        self, talkers: Proposal, dry: Tensor, num_sources: int | None, counts: Tensor | None
    ) -> Division | None:
        """None if all `talkers` are one person each. The caller's numbers are those of `strongest_talkers`."""
        assert talkers.sampled is not None and talkers.masks is not None
        asked = num_sources if counts is None else counts
        missing = (MAX_COUNTED_SOURCES if asked is None else asked) - talkers.num_sources
        may_read = self.may_read or num_sources is None  # a count is read in any case
        talker, alone, level = most_alone(talkers.sampled[0].points, talkers.sampled[1])
        could_part = (missing > 0) & (alone.sum(-1) * FRAME_STEP * self.hop_s >= 2 * SHORTEST_SIDE_S)
        if may_read and not could_part.any():
            return None

        sides = self.sides(dry, take_rows(talkers.masks, talker), alone, level)
        odds = ASKED * (missing == 1) * (asked is not None) - self.linking.one_voice(sides.features)
        is_two = could_part & (sides.length_s.amin(-1) >= SHORTEST_SIDE_S) & (odds > 0)
        if may_read and not is_two.any():
            return None
        outputs = num_sources or int((talkers.num_sources + is_two).max())
        return _divided(talkers, talker, sides.is_second & is_two.unsqueeze(-1), odds.sigmoid(), outputs)

    def sides(self, dry: Tensor, mask: Tensor, alone: Tensor, level: Tensor) -> Sides:
        """For the talker with this `mask` (..., 1, freq, frame), and the rest as `most_alone` gives it."""
        frame_s = FRAME_STEP * self.hop_s
        pieces = _pieces(level, round(PIECE_S / frame_s))
        # Every second band is enough for a voice.
        powers = (point_power(dry[..., ::2, :]) * (mask[..., ::2, :] + ASIDE)).squeeze(-3)
        weights = (pieces * (alone + ASIDE).unsqueeze(-2)).repeat_interleave(FRAME_STEP, -1)
        voices = self.voice(powers, weights.narrow(-1, 0, powers.shape[-1]), self.sample_rate)
        length_s = frame_s * products(pieces, alone.unsqueeze(-1))

        # The first principal component deals the pieces out. Whoever speaks first is the first side.
        centred = voices - (length_s * voices).sum(-2, True) / nonzero(length_s.sum(-2, True))
        axis = principal_vector(products(centred.mT, length_s * centred))
        is_above = products(centred, axis.unsqueeze(-1)) > 0
        is_second = is_above != is_above.gather(-2, (length_s > frame_s).byte().argmax(-2, keepdim=True))
        members = (length_s * torch.cat([~is_second, is_second], -1)).mT
        return Sides((pieces * is_second).any(-2), members.sum(-1), side_features(voices, members))


def most_alone(points: WhitenedPoints, masks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The talker (..., 1) who speaks longest alone; in which frames, from 0 to 1; and their level in each."""
    held = held_sound(points, masks)
    levels = moving_average(held, SYLLABLE_FRAMES, -1) * points.sounding.squeeze(-2)
    of_all, of_loudest = levels / nonzero(levels.sum(-2, True)), levels / nonzero(levels.amax(-1, True))
    alone = ramp(of_all, *ALONE) * ramp(of_loudest, *AUDIBLE)
    talker = alone.sum(-1).argmax(-1, keepdim=True)
    return talker, take_rows(alone, talker).squeeze(-2), take_rows(held, talker).squeeze(-2)


def _pieces(level: Tensor, length: int) -> Tensor:
    """(..., piece, frame), ones. There is a cut at the quietest moment within each so many frames."""
    frames = level.shape[-1]
    dips = moving_average(pad(level, (0, -frames % length)), DIP_FRAMES, -1).unflatten(-1, (-1, length)).argmin(-1)
    cuts = dips + length * torch.arange(dips.shape[-1], device=level.device)
    is_past = (torch.arange(frames, device=level.device) >= cuts.unsqueeze(-1)).to(level.dtype)
    return pad(is_past, (0, 0, 1, 0), value=1.0) - pad(is_past, (0, 0, 0, 1))


def _divided(talkers: Proposal, parted: Tensor, is_second: Tensor, chance: Tensor, outputs: int) -> Division:
    """The first free slot gets the frames (..., frame) of the talker `parted` that are a second person's, if any."""
    assert talkers.sampled is not None and talkers.confidence is not None
    slots, is_two = torch.arange(outputs, device=parted.device), is_second.any(-1, keepdim=True)
    count = talkers.num_sources.unsqueeze(-1)
    is_new, heard = (slots == count) & is_two, slots < count + is_two
    talker = torch.where(is_new, parted, slots.clamp(max=talkers.outputs - 1))
    is_theirs = torch.where((talker == parted).unsqueeze(-1), is_second.unsqueeze(-2) == is_new.unsqueeze(-1), True)
    subsample, masks = talkers.sampled
    share = (is_theirs & heard.unsqueeze(-1)).to(masks.dtype)
    masks, directions = take_rows(masks, talker) * share.unsqueeze(-2), take_rows(talkers.directions, talker)
    confidence = talkers.confidence.gather(-1, talker) * torch.where(is_new, chance.unsqueeze(-1), 1.0)

    order = track_order(subsample.points, masks, directions, heard)
    people = Proposal(
        take_rows(directions * heard.unsqueeze(-1), order),
        heard,
        heard.sum(-1),
        outputs,
        confidence=confidence.gather(-1, order).masked_fill(~heard, torch.nan),
        doubts=talkers.doubts,
    )
    return Division(people, talker.gather(-1, order), take_rows(share, order))
