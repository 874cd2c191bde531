"""What torchsep finds in a recording, as values, and the one place where those are put into words.

The stages return findings. A pipeline's `forward` turns them into warnings, and a run over files into result.json.
"""

import warnings
from collections.abc import Iterable, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from torchsep.errors import InputWarning

_GIVE_SOURCES = "give --sources (in Python, num_sources)"


class Kind(Enum):
    """Each value is a message. `who` are the finding's channels, `other` its other one, and `{0}` its first figure."""

    CLIPPED = "{share} of the samples are clipped, and are repaired as far as can be; record at a lower gain"
    WRAPPED = (
        "{share} of the samples overflowed and wrapped round, and are repaired as far as can be; record at a lower gain"
    )
    FAILED = "at {0:.1f} s, {who} failed, and the other channels are used instead"
    SKIPPED = "at {0:.1f} s, {who} skipped {1:.1f} ms, which was made up for"
    TURNED = "at {0:.1f} s, the order of the channels turned ({who} went to {other}), and was turned back"
    ALIGNED = "{who} {are} out of step with channel {other} ({timing}), and {were} aligned"
    NOT_ALIGNED = "{who} {are} out of step with channel {other} ({timing}), and is left out"
    DEAD = "{who} is dead or nearly silent, and is left out"
    NOISY = "{who} holds only noise, and is left out"
    MONO = "the channels hold just one signal, as in a mono recording, so talkers cannot be told apart"
    REVERSED = "{who} is wired in reverse, and is turned back"

    BAD_GEOMETRY = (
        "the audio fits the array's geometry badly: check the device, the units and the order of the channels"
    )
    CROWDED = "there are more talkers than microphones, so masks must separate them, and the quality is lower"
    COUNT_LIMIT = "the count stops at {0}; if there are more talkers, give their number"
    PAPERS_COUNT_LIMIT = "the count stops at {0}, the most that this preset finds with these microphones"
    NEAR_MISS = f"another talker may be present; if you know how many there are, {_GIVE_SOURCES}"
    NOBODY = f"there is sound, but no talker was found; if somebody speaks, {_GIVE_SOURCES}"
    EMPTY_TRACKS = "{0} talkers were asked for, but {1} could be told apart, so the other tracks are silent"

    EMPTY_DIRECTION = "nobody was heard at azimuth {0:g}, so that track is silent"
    CLOSE_DIRECTIONS = (
        "two of the given directions are under {0:g} degrees apart; "
        "if one talker sits there, only one of their tracks will hold that voice"
    )
    COUNT_OVERRULED = "{0} sources were asked for, but the directions given decide: there are {1}"
    REFERENCE_LOST = "{who} holds no usable sound, so channel {other} stands in as the reference microphone"


TIMED = Kind.FAILED, Kind.SKIPPED, Kind.TURNED  # whose first figure is a time


class Finding(NamedTuple):
    kind: Kind
    item: tuple[int, ...] = ()  # in the batch
    figures: tuple[float, ...] = ()
    channels: tuple[int, ...] = ()  # counted among the microphones
    other: int = 0  # the channel that those are compared with

    def message(self, names: Sequence[int] | None) -> str:
        """`names` are the numbers by which the user knows the microphones."""
        *numbers, other = (
            (*self.channels, self.other) if names is None else (names[k] for k in (*self.channels, self.other))
        )
        noun, are, were = ("channel", "is", "was") if len(numbers) == 1 else ("channels", "are", "were")
        words = {"who": f"{noun} {', '.join(map(str, numbers))}", "other": other, "are": are, "were": were}
        if self.kind in (Kind.CLIPPED, Kind.WRAPPED):
            words["share"] = _share(*self.figures)
        if self.kind in (Kind.ALIGNED, Kind.NOT_ALIGNED):
            words["timing"] = _timing(*self.figures)
        return self.kind.value.format(*self.figures, **words)


def _share(share: float) -> str:
    return f"{share:.2%}" if share >= 1e-4 else "under 0.01%"


def _timing(delay_s: float, drift: float) -> str:
    delay = f"{1000 * abs(delay_s):.1f} ms {'late' if delay_s >= 0 else 'early'}"
    return f"{delay}, with a clock {1e6 * abs(drift):.1f} ppm {'fast' if drift > 0 else 'slow'}" if drift else delay


def of_items(kind: Kind, flags: Any, *figures: float) -> list[Finding]:
    """One for each true entry of `flags` (...), which lie on the host."""
    return [Finding(kind, tuple(item), figures) for item in np.argwhere(flags).tolist()]


def of_channels(kind: Kind, flags: np.ndarray) -> list[Finding]:
    """One for each true entry of `flags` (..., channel)."""
    return [Finding(kind, tuple(item), channels=(channel,)) for *item, channel in np.argwhere(flags).tolist()]


def in_batch(findings: Iterable[Finding], items: Sequence[Sequence[int]]) -> list[Finding]:
    """Findings about some `items` that were taken out of a batch, with the places that those have in it."""
    return [finding._replace(item=tuple(items[finding.item[0]])) for finding in findings]


def messages(findings: Iterable[Finding], names: Sequence[int] | None) -> list[str]:
    """For one recording, each message once."""
    return list(dict.fromkeys(finding.message(names) for finding in findings))


def warn_of(findings: Iterable[Finding], names: Sequence[int] | None) -> None:
    for finding in findings:
        place = f"item {', '.join(map(str, finding.item))}: " if finding.item else ""
        warnings.warn(place + finding.message(names), InputWarning, stacklevel=2)
