"""Separates training scenes, trains the residue network, and writes its weights. Run it again to resume."""

import argparse
from functools import partial

import torch

from scripts.training.fitting import weights_of
from scripts.training.jobs import claim, load, make_each, parsed_run, recipe_parser, resolved, save
from scripts.training.recipe import TRAINING, VALIDATION, Recipe
from scripts.training.residue.fitting import report, train
from scripts.training.residue.tracks import separated_tracks
from torchsep.cli.printing import say
from torchsep.networks.residue import WEIGHTS

VALIDATION_SHARE = 6


def main(words: list[str] | None = None) -> None:
    parser = recipe_parser("scripts.training.residue", __doc__, WEIGHTS)
    add = parser.add_argument
    add("--scenes", type=int, default=1200, help="to train on; a sixth as many more validate")
    add("--steps", type=int, default=4000)
    arguments = parser.parse_args(words)
    if arguments.scenes < VALIDATION_SHARE or arguments.steps < 20 or arguments.seed < 0:
        parser.error(f"--scenes counts from {VALIDATION_SHARE}, --steps from 20, and --seed from 0")
    parsed_run(parser, partial(run, arguments))


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    speech, noise = resolved(arguments.speech, arguments.noise)
    scenes = Recipe(speech, noise, arguments.work, arguments.seed, arguments.scenes, epochs=0)
    scenes.draw(VALIDATION, 0)  # refuses bad folders before the work folder is tied to them
    claim(scenes.work, {"speech": speech, "noise": noise, "seed": arguments.seed})

    def tracks(stream: int, count: int, name: str) -> list[dict[str, torch.Tensor]]:
        paths = make_each(partial(separated_tracks, scenes, stream), count, scenes.work / name)
        return [track for path in paths for track in load(path)]

    held_out = tracks(VALIDATION, arguments.scenes // VALIDATION_SHARE, "validation")
    training = tracks(TRAINING, arguments.scenes, "tracks")
    torch.manual_seed(arguments.seed)
    network = train(training, arguments.steps)
    save(weights_of(network), arguments.output)
    report(network, held_out)
    say(f"The weights are in {arguments.output}")


if __name__ == "__main__":
    main()
