"""Draws meetings, trains the activity network and the linking score on them, and writes their weights.

--speech takes the folders that the voice network was trained on, and --output a folder. Run it again to resume.
"""

import argparse
import math
from collections.abc import Mapping, Sequence
from functools import partial

import torch

from scripts.training.fitting import weights_of
from scripts.training.jobs import Item, claim, load, make_each, parsed_run, recipe_parser, resolved, save
from scripts.training.meetings.drawing import heard_clip, heard_meeting, heard_scene
from scripts.training.meetings.fitting import (
    Labelled,
    activity_example,
    labelled_pieces,
    long_meeting,
    train_activity,
    train_linking,
    train_one_voice,
)
from scripts.training.meetings.validation import report, report_clips
from scripts.training.sounds import Library
from torchsep.cli.printing import say
from torchsep.networks import activity, linking

VALIDATE_EVERY = 6  # of each kind
SCENES, LONG, CLIPS = 8 / 15, 2 / 15, 2  # for each meeting


def main(words: list[str] | None = None) -> None:
    parser = recipe_parser("scripts.training.meetings", __doc__, activity.WEIGHTS.parent)
    add = parser.add_argument
    add("--meetings", type=int, default=900)
    add("--epochs", type=int, default=6, help="of the activity network")
    add("--steps", type=int, default=8000, help="of the linking score, in each of its rounds")
    arguments = parser.parse_args(words)
    if arguments.meetings < VALIDATE_EVERY or min(arguments.epochs, arguments.steps // 4) < 1 or arguments.seed < 0:
        parser.error(f"--meetings counts from {VALIDATE_EVERY}, --epochs from 1, --steps from 4, and --seed from 0")
    parsed_run(parser, partial(run, arguments))


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    work, count = arguments.work, arguments.meetings
    speech, noise = resolved(arguments.speech, arguments.noise)
    for folders in (speech, noise):  # refuses bad folders before the work is tied to them
        Library(folders, held_out=True)
    claim(work, {"speech": speech, "noise": noise, "seed": arguments.seed, "epochs": arguments.epochs})
    draw = speech, noise, arguments.seed
    heard = {
        "meetings": make_each(partial(heard_meeting, *draw), count, work / "heard"),
        "scenes": make_each(partial(heard_scene, *draw), math.ceil(SCENES * count), work / "scenes"),
    }

    if not (trained := work / activity.WEIGHTS.name).exists():
        torch.manual_seed(arguments.seed)
        windows = (window for path in _for_training(heard) for window in load(path)["windows"])
        save(weights_of(train_activity(list(map(activity_example, windows)), arguments.epochs)), trained)
    network = activity.Activity(trained)

    long = make_each(partial(long_meeting, *draw, network), math.ceil(LONG * count), work / "long")
    kinds = {kind: [labelled_pieces(load(path), network) for path in paths] for kind, paths in heard.items()}
    kinds["long meetings"] = [Labelled(*load(path)) for path in long]
    torch.manual_seed(arguments.seed)
    score = train_linking(_for_training(kinds), arguments.steps)
    report({kind: own[VALIDATE_EVERY - 1 :: VALIDATE_EVERY] for kind, own in kinds.items()}, score)

    clips = list(map(load, make_each(partial(heard_clip, *draw), CLIPS * count, work / "clips")))
    train_one_voice(score, _for_training({"clips": clips}), arguments.steps // 4)
    report_clips(clips[VALIDATE_EVERY - 1 :: VALIDATE_EVERY], score)
    save(weights_of(network), arguments.output / activity.WEIGHTS.name)
    save(weights_of(score), arguments.output / linking.WEIGHTS.name)
    say(f"The weights are in {arguments.output}")


def _for_training(kinds: Mapping[str, Sequence[Item]]) -> list[Item]:
    return [item for own in kinds.values() for number, item in enumerate(own, 1) if number % VALIDATE_EVERY]


if __name__ == "__main__":
    main()
