"""Draws meetings, trains the activity network and the linking score on them, and writes their weights.

--speech takes the folders that the voice network was trained on, and --output a folder. Run it again to resume.
"""

import argparse
from functools import partial

import torch

from scripts.training.fitting import weights_of
from scripts.training.jobs import claim, load, make_each, parsed_run, recipe_parser, resolved, save
from scripts.training.meetings.drawing import heard_meeting
from scripts.training.meetings.fitting import activity_example, labelled_pieces, train_activity, train_linking
from scripts.training.meetings.validation import report
from scripts.training.sounds import Library
from torchsep.cli.printing import say
from torchsep.networks import activity, linking

VALIDATE_EVERY = 6  # meetings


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
    heard = make_each(partial(heard_meeting, speech, noise, arguments.seed), count, work / "heard")
    is_for_training = [number % VALIDATE_EVERY < VALIDATE_EVERY - 1 for number in range(count)]

    if not (trained := work / activity.WEIGHTS.name).exists():
        torch.manual_seed(arguments.seed)
        windows = (
            window
            for path, used in zip(heard, is_for_training, strict=True)
            if used
            for window in load(path)["windows"]
        )
        save(weights_of(train_activity(list(map(activity_example, windows)), arguments.epochs)), trained)
    network = activity.Activity(trained)

    torch.manual_seed(arguments.seed)
    meetings = [labelled_pieces(load(path), network) for path in heard]
    score = train_linking([x for x, used in zip(meetings, is_for_training, strict=True) if used], arguments.steps)
    report([x for x, used in zip(meetings, is_for_training, strict=True) if not used], score)
    save(weights_of(network), arguments.output / activity.WEIGHTS.name)
    save(weights_of(score), arguments.output / linking.WEIGHTS.name)
    say(f"The weights are in {arguments.output}")


if __name__ == "__main__":
    main()
