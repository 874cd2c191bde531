"""Trains the voice network to name the training voices, with an additive-margin softmax (Wang and others, 2018)."""

from pathlib import Path

import torch
from torch import Tensor
from torch.nn import BatchNorm1d, Linear, Module, Parameter
from torch.nn.functional import cross_entropy, normalize, one_hot

from scripts.training.fitting import QUICKEST, optimisers
from scripts.training.jobs import load, save, shown
from scripts.training.voice.crops import BATCH, FRAMES, Crops
from torchsep.networks.layers import Dense
from torchsep.networks.voice import SIZE, Voice

LEARNING_RATE, WEIGHT_DECAY, WARM_UP = 4e-3, 0.15, 0.05
SCALE, MARGIN = 24, 0.2
SAVE_EVERY = 500  # steps
LOADING = 0.3  # of the mean variance, in the whitening


class Normalised(Module):
    """Stands in for a `Dense` in training. Its batch normalisation is folded into the weights afterwards."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.linear, self.norm = Linear(inputs, outputs, bias=False), BatchNorm1d(outputs)

    def forward(self, *parts: Tensor) -> Tensor:
        values = self.linear(torch.cat(parts, -1) if len(parts) > 1 else parts[0])
        return self.norm(values.flatten(0, -2)).view_as(values)

    def folded(self) -> tuple[Tensor, Tensor]:
        state = self.norm.state_dict()
        gain = state["weight"] / (state["running_var"] + self.norm.eps).sqrt()
        return gain[:, None] * self.linear.weight.detach(), state["bias"] - gain * state["running_mean"]


def untrained() -> Voice:
    voice = Voice(None)
    for name, layer in list(voice.named_modules()):
        if isinstance(layer, Dense):
            voice.set_submodule(name, Normalised(layer.weight.shape[1], layer.weight.shape[0]))
    return voice


def train(crops: Crops, steps: int, checkpoint: Path) -> Voice:
    voice, people = untrained(), Parameter(0.05 * torch.randn(crops.people, SIZE))
    both = optimisers(list(voice.parameters()), LEARNING_RATE, WEIGHT_DECAY, people)
    parts, first = (voice, *both), 0
    if checkpoint.exists():
        first, people.data, random, states = load(checkpoint)
        torch.set_rng_state(random)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)

    for step in shown(range(first, steps), "training", steps - first):
        vectors, person = _embedded(voice, crops)
        margins = MARGIN * min(1, 3 * step / steps) * one_hot(person, crops.people)
        cross_entropy(SCALE * (normalize(vectors) @ normalize(people).T - margins), person).backward()
        for optimiser in both:
            optimiser.param_groups[0]["lr"] = LEARNING_RATE * min((step + 1) / (WARM_UP * steps), 1 - step / steps)
            optimiser.step()
            optimiser.zero_grad()
        if (step + 1) % SAVE_EVERY == 0 or step + 1 == steps:
            save((step + 1, people.data, torch.get_rng_state(), [part.state_dict() for part in parts]), checkpoint)
    return voice.eval()


@torch.no_grad()
def whitening(voice: Voice, crops: Crops, batches: int) -> tuple[Tensor, Tensor]:
    """The vectors' mean, and a matrix that shrinks the directions in which one person's vectors vary most."""
    vectors, person = map(torch.cat, zip(*(_embedded(voice, crops) for _ in range(batches)), strict=True))
    members = normalize(one_hot(person).float(), p=1, dim=0)
    variances, axes = torch.linalg.eigh((vectors - (members.T @ vectors)[person]).T.cov())
    return vectors.mean(0), (axes / (variances + LOADING * variances.mean()).sqrt()).T


def weights_of(voice: Voice, mean: Tensor, matrix: Tensor) -> dict[str, Tensor]:
    """As `Voice` loads them, with the `whitening` in the last layer."""
    weights = {}
    for name, layer in voice.named_modules():
        if isinstance(layer, Normalised):
            weight, bias = layer.folded()
            if name == "output":
                weight, bias = matrix @ weight, matrix @ (bias - mean)
            weights |= {f"{name}.weight": weight.half().contiguous(), f"{name}.bias": bias.half()}
    return weights


def _embedded(voice: Voice, crops: Crops) -> tuple[Tensor, Tensor]:
    bands, person = crops.draw()
    with torch.autocast("cpu", enabled=torch.bfloat16 == QUICKEST):
        return voice.embed(bands, torch.ones(BATCH, 1, FRAMES))[:, 0].float(), person
