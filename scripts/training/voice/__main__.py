"""Separates training scenes, trains the voice network, validates it, and writes its weights. Run it again to resume."""

import argparse
import shutil
from dataclasses import asdict
from functools import partial
from pathlib import Path

from scripts.training.jobs import claim, parsed_run, recipe_parser, resolved
from scripts.training.voice.recipe import VALIDATION, Recipe, library, speech_of
from scripts.training.voice.validation import PIECES, equal_error_rate, equalised, separated_takes, trials
from torchsep.cli.printing import say, say_table
from torchsep.io.outputs.atomic import staged_file
from torchsep.networks.voice import WEIGHTS, Voice


def main(words: list[str] | None = None) -> None:
    parser = recipe_parser("scripts.training.voice", __doc__, WEIGHTS)
    add = parser.add_argument
    add("--test", type=Path, nargs="+", default=[], help="folders of further voices, only to measure on")
    add("--scenes", type=int, default=170, help="to separate, with three voices in each")
    add("--steps", type=int, default=7000)
    arguments = parser.parse_args(words)
    if min(arguments.scenes, arguments.steps) < 1 or arguments.seed < 0:
        parser.error("--scenes and --steps count from 1, and --seed from 0")
    parsed_run(parser, partial(run, arguments))


def run(arguments: argparse.Namespace) -> None:
    speech, noise = resolved(arguments.speech, arguments.noise)
    recipe = Recipe(speech, noise, arguments.work.resolve(), arguments.seed, arguments.scenes, arguments.steps)
    # Bad folders are refused before the work folder is tied to them.
    noises, tests = library(noise, True), {"held out": library(speech, True).groups}
    tests |= {path.name: library((path,), False).groups + library((path,), True).groups for path in arguments.test}
    claim(recipe.work, asdict(recipe))
    weights = recipe.weights()
    with staged_file(arguments.output) as temporary:
        shutil.copyfile(weights, temporary)
    say(f"The weights are in {arguments.output}")

    voice, rows = Voice(weights), [["voices", "spectra", "seconds", "trials of one", "of two", "equal error rate"]]
    for name, groups in tests.items():
        voices = [speech_of(files) for files in groups]
        for spectra, sounds in (("as recorded", voices), ("equalised", equalised(voices))):
            folder = recipe.work / "validation" / f"{name}, {spectra}"
            takes = separated_takes(sounds, noises, [recipe.seed, VALIDATION], folder)
            for seconds in PIECES:
                same, different = trials(voice, takes, seconds)
                rate = f"{equal_error_rate(same, different):.1%}" if len(same) and len(different) else "none"
                rows.append([name, spectra, str(seconds), str(len(same)), str(len(different)), rate])
    say("")
    say_table(rows, text_columns=2)


if __name__ == "__main__":
    main()
