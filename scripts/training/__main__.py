"""Draws training scenes, trains the judge, validates it, and writes its weights. Run it again to resume."""

import argparse
import shutil
from dataclasses import asdict
from functools import partial
from pathlib import Path

from scripts.training import debian
from scripts.training.jobs import claim, load, make_each, parsed_run, recipe_parser, resolved
from scripts.training.recipe import CALIBRATE_EVERY, VALIDATION, WALKING, Recipe
from scripts.training.validation import outcome, report
from torchsep.cli.printing import say
from torchsep.errors import InputError
from torchsep.io.outputs.atomic import staged_file
from torchsep.networks.judge import WEIGHTS, Judge


def main(words: list[str] | None = None) -> None:
    parser = recipe_parser("scripts.training", __doc__, WEIGHTS, needs_sound=False)
    add = parser.add_argument
    add("--debian", action="store_true", help="also use the speech, music and effects that Debian packages")
    add("--start", type=Path, help="weights to train further, such as the shipped ones; give them a new --seed")
    add("--scenes", type=int, default=8000, help="to train on")
    add("--validation-scenes", type=int, default=200, help="and a quarter as many more, of two people who walk")
    add("--epochs", type=int, default=6)
    arguments = parser.parse_args(words)
    if not arguments.debian and not (arguments.speech and arguments.noise):
        parser.error("give --speech and --noise, or --debian, or all three")
    if (
        arguments.scenes < CALIBRATE_EVERY
        or min(arguments.validation_scenes, arguments.epochs) < 1
        or arguments.seed < 0
    ):
        parser.error(
            f"--scenes counts from {CALIBRATE_EVERY}, --validation-scenes and --epochs from 1, and --seed from 0"
        )
    parsed_run(parser, partial(run, arguments))


def run(arguments: argparse.Namespace) -> None:
    work, speech, noise = arguments.work, arguments.speech, arguments.noise
    if arguments.debian:
        debian.fetch(sounds := work / "debian")
        speech = [*speech, *(sounds / name for name in debian.SPEECH_FOLDERS)]
        noise = [*noise, *(sounds / name for name in debian.NOISE_FOLDERS)]
    speech, noise = resolved(speech, noise)
    start = arguments.start and _checked(arguments.start)
    recipe = Recipe(speech, noise, work.resolve(), arguments.seed, arguments.scenes, arguments.epochs, start)
    recipe.draw(VALIDATION, 0)  # refuses bad folders before the work folder is tied to them
    claim(recipe.work, asdict(recipe))
    weights = recipe.weights()
    scenes = arguments.validation_scenes
    paths = make_each(partial(outcome, recipe, weights, VALIDATION), scenes, work / "validation")
    walkers = make_each(partial(outcome, recipe, weights, WALKING), scenes // 4, work / "walkers")
    report([load(path) for path in paths], [load(path) for path in walkers])
    with staged_file(arguments.output) as temporary:
        shutil.copyfile(weights, temporary)
    say("")
    say(f"The weights are in {arguments.output}")


def _checked(weights: Path) -> Path:
    try:
        Judge(weights)
    except Exception as error:  # torch raises many kinds for a file that is not its own
        raise InputError(f"{weights} holds no weights of the judge ({type(error).__name__})") from None
    return weights.resolve()


if __name__ == "__main__":
    main()
