"""Trains the two networks on heard meetings."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, normalize, one_hot

from scripts.training.fitting import Network, fitted
from scripts.training.meetings.drawing import heard_meeting
from scripts.training.sounds import RATE
from torchsep import Separator
from torchsep.functional.clustering.subsample import Layout, Subsample, whitened_points
from torchsep.functional.support.smoothing import moving_average
from torchsep.networks.activity import Activity
from torchsep.networks.features import Features
from torchsep.networks.linking import Linking
from torchsep.pipeline.deciding import HESITANT, MERGING, MOST_AT_ONCE, Groups, gathered, merges, whitened
from torchsep.pipeline.listening import LocalSources, Pieces, background, features_of, in_recording
from torchsep.pipeline.windows import Window

HOLD_FRAMES = 41  # over which a voice is given to the source that holds most of it
FEATURE_NOISE = 0.1
MOST_SHARED = 0.6  # beside a unit vector
NOBODY = -1
RARITY = 0.1  # the weight of a clip in which two share a talker. They are drawn far more often than they are recorded

Clip = tuple[Tensor, Tensor]  # as `heard_clip` gives it


def local_sources(window: dict[str, Any]) -> LocalSources:
    spectrum, powers = window["spectrum"], window["powers"].float()
    channels, layout = spectrum.shape[-3], Layout(RATE, powers.shape[-2])
    gains, shape = torch.ones(1, channels), torch.Size([1, channels, *powers.shape[-2:]])
    subsample = Subsample(spectrum, whitened_points(spectrum), gains, torch.arange(channels), layout, shape)
    return LocalSources(subsample, window["masks"].float(), window["confidence"], powers)


def holders(window: dict[str, Any]) -> Tensor:
    """(source, person, frame): one where the person has a turn, for the source that holds most of their voice then."""
    held = moving_average(window["held"] * window["speaking"], HOLD_FRAMES, -1)
    return (held >= held.amax(0)) & window["speaking"]


def activity_example(window: dict[str, Any]) -> tuple[list[Tensor], Tensor, Tensor]:
    sources = local_sources(window)
    return [x.half() for x in features_of(sources.subsample, sources.masks)], sources.confidence, holders(window).any(1)


def train_activity(examples: Sequence[tuple[list[Tensor], Tensor, Tensor]], epochs: int) -> Activity:
    network = Activity(None)

    def losses() -> Iterator[Tensor]:
        for index in torch.randperm(len(examples)).tolist():
            stored, confidence, labels = examples[index]
            clean = Features(*(x.float() for x in stored))
            noisy = {name: x + FEATURE_NOISE * torch.randn_like(x) for name, x in list(clean._asdict().items())[:3]}
            odds = network(clean._replace(**noisy), confidence)[0]
            counts = (clean.sounding[0, 0].T * clean.present.T) > 0
            yield binary_cross_entropy_with_logits(odds, labels.float(), counts.float(), reduction="sum") / 1000

    return fitted(network, losses, epochs * len(examples), rate=2e-3, decay=0.05)


class Labelled(NamedTuple):
    """One meeting's pieces, whitened."""

    pieces: Pieces
    spoken_s: Tensor  # (piece, person + 1): whose turns each holds; the last is nobody
    people: int


def labelled_pieces(meeting: dict[str, Any], activity: Activity) -> Labelled:
    separator = Separator(None, RATE, preset="fast").for_listening()
    listening, heard, shares, backgrounds = replace(separator.listening, activity=activity), [], [], torch.zeros(())
    for number, window in enumerate(meeting["windows"]):
        sources = local_sources(window)
        (pieces,), backgrounds = listening.pieces(sources), backgrounds + background(sources.subsample)
        frames = (pieces.spans_s / (2 * listening.hop_s)).round().long().tolist()
        # A person's share is what the piece holds of them, as far as they have a turn at all.
        held, speaking = window["held"] * window["speaking"], window["speaking"].any(0)
        share = torch.zeros(len(frames), held.shape[1] + 1)
        for row, source, (start, end) in zip(share, pieces.source, frames, strict=True):
            own, whole = held[source, :, start:end].sum(-1), held[:, :, start:end].sum((0, 2))
            own = own * (own > 0.2 * whole)
            row[:-1] = own / own.sum().clamp(min=1e-9) * speaking[start:end].float().mean()
            row[-1] = 1 - row.sum()
        span = Window(*(range(*ends) for ends in window["window"]))
        placed, kept = in_recording(pieces, span, number, separator.stft, RATE)
        heard.append(placed.at(kept))
        shares.append(share[kept])
    pieces = Pieces.joined(heard)
    order = pieces.spans_s[:, 0].argsort(stable=True)
    spoken_s, people = torch.cat(shares) * pieces.length_s[:, None], {person for person, *_ in meeting["turns"]}
    return Labelled(whitened(pieces.at(order), backgrounds), spoken_s[order], len(people))


def long_meeting(
    speech: Sequence[Path], noise: Sequence[Path], seed: int, activity: Activity, number: int
) -> tuple[Any, ...]:
    """The fields of `Labelled`. Only its pieces are kept, since its windows would fill the disk."""
    return tuple(labelled_pieces(heard_meeting(speech, noise, seed, number, is_long=True), activity))


def train_linking(meetings: Sequence[Labelled], steps: int, rounds: int = 3) -> Linking:
    """Groups that a clustering forms are unlike random ones, so the score learns from the merges that it steers."""
    network, links = Linking(None), list[tuple[Tensor, Tensor, Tensor]]()
    meetings = [_more_alike(x) if k % 2 else x for k, x in enumerate(meetings) if len(x.spoken_s)]
    score: Callable[[Tensor], Tensor] = lambda features: features[..., 4:8].sum(-1)  # noqa: E731 (the cosines)
    for done in range(rounds):
        # Stretches are gathered by log odds, which the first score is not.
        chosen = [meeting for meeting in meetings if done or len(meeting.spoken_s) <= MOST_AT_ONCE]
        links += [example for meeting in chosen for example in _link_examples(meeting, score)]
        score = _fitted_perceptron(network.same_person, links, steps)
    _fitted_perceptron(
        network.is_person, [x for meeting in meetings for x in _person_examples(meeting, score)], steps // 2
    )
    return network


def train_one_voice(linking: Linking, clips: Sequence[Clip], steps: int) -> None:
    _fitted_perceptron(
        linking.one_voice, [(x, is_one.float(), torch.where(is_one, 1, RARITY)) for x, is_one in clips], steps
    )


def _more_alike(meeting: Labelled) -> Labelled:
    """With a part that all its voices share, as a language or a device that the voice network has not heard gives."""
    voices = meeting.pieces.voice
    shared = MOST_SHARED * torch.rand(()) * normalize(torch.randn(voices.shape[-1]), dim=0)
    return meeting._replace(pieces=meeting.pieces._replace(voice=normalize(voices + shared)))


def _fitted_perceptron(network: Network, examples: Sequence[tuple[Tensor, Tensor, Tensor]], steps: int) -> Network:
    features, labels, weights = map(torch.cat, zip(*examples, strict=True))

    def losses() -> Iterator[Tensor]:
        for rows in torch.randperm(len(labels)).split(512):
            noisy = features[rows] + 0.3 * FEATURE_NOISE * torch.randn(len(rows), features.shape[-1])
            yield binary_cross_entropy_with_logits(network(noisy), labels[rows], weights[rows] / weights.mean())

    return fitted(network, losses, steps, rate=1e-2, decay=0.05)


def _owners(groups: Groups, meeting: Labelled) -> tuple[Tensor, Tensor]:
    """Each group's main speaker, and the seconds that it holds of them."""
    seconds, owners = (one_hot(groups.of_piece).float().T @ meeting.spoken_s).max(-1)
    return owners.masked_fill(owners == meeting.spoken_s.shape[-1] - 1, NOBODY), seconds


def _link_examples(meeting: Labelled, score: Callable[[Tensor], Tensor]) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """At each step, the likeliest pairs and a few others. It goes on a little past the last true merge."""
    wrong = 0
    for groups, odds in merges(gathered(meeting.pieces, score), score):
        owners = _owners(groups, meeting)[0]
        first, second = torch.triu_indices(groups.number, groups.number, 1)
        if not len(first) or wrong > 1:
            return
        same = (owners[first] == owners[second]) & (owners[first] != NOBODY)
        ranked = odds[first, second].argsort(descending=True)
        chosen = torch.cat([ranked[:6], torch.randint(len(first), (6,))]).unique()
        chosen = chosen[(owners[first] != NOBODY)[chosen] | (owners[second] != NOBODY)[chosen]]
        # The last few merges settle the number of tracks.
        weights = torch.full((len(chosen),), 1 + 10 / groups.number)
        yield groups.features()[first[chosen], second[chosen]], same[chosen].float(), weights
        wrong += not same.any()


def _person_examples(meeting: Labelled, score: Callable[[Tensor], Tensor]) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Of the groups that are left when few merges are likely, a person is the one that holds most of somebody."""
    for groups, odds in merges(gathered(meeting.pieces, score), score):
        if odds.max() <= HESITANT:
            owners, seconds = _owners(groups, meeting)
            is_main = (seconds >= (seconds * (owners[:, None] == owners)).amax(-1)) & (owners != NOBODY)
            yield groups.person_features(odds), is_main.float(), torch.ones(groups.number)
        if odds.max() <= MERGING:
            return
