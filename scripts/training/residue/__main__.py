"""Separates training scenes, trains the residue network, and writes its weights. Run it again to resume."""

import argparse
from functools import partial
from pathlib import Path

import torch

from scripts.training.fitting import weights_of
from scripts.training.jobs import claim, load, make_each, parsed_run, save
from scripts.training.recipe import TRAINING, VALIDATION, Recipe
from scripts.training.residue.fitting import report, train
from scripts.training.residue.tracks import separated_tracks
from torchsep.cli.printing import say
from torchsep.networks.residue import WEIGHTS

VALIDATION_SHARE = 6


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.training.residue", description=__doc__)
    add = parser.add_argument
    add("--speech", type=Path, nargs="+", required=True, help="folders of dry speech")
    add("--noise", type=Path, nargs="+", required=True, help="folders of noise and music, with no speech in them")
    add("--work", type=Path, default=Path(".training/residue"), help="where the tracks are kept")
    add("--output", type=Path, default=WEIGHTS, help="by default the weights of the torchsep that is in use")
    add("--scenes", type=int, default=1200, help="to train on; a sixth as many more validate")
    add("--steps", type=int, default=4000)
    add("--seed", type=int, default=0)
    arguments = parser.parse_args(words)
    if arguments.scenes < VALIDATION_SHARE or arguments.steps < 20 or arguments.seed < 0:
        parser.error(f"--scenes counts from {VALIDATION_SHARE}, --steps from 20, and --seed from 0")
    parsed_run(parser, partial(run, arguments))


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    speech, noise = (tuple(folder.resolve() for folder in folders) for folders in (arguments.speech, arguments.noise))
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
