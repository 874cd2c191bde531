"""Trains the judge on examples and calibrates it; and the training loop of the smaller networks."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.optim import Optimizer

from scripts.training.examples import NOBODY, Example, more_than, same_voice
from scripts.training.jobs import load, save, shown
from torchsep.networks.features import Features
from torchsep.networks.judge import Judge, Verdict

BATCH, LEARNING_RATE, WEIGHT_DECAY = 64, 4e-3, 0.1
FEATURE_NOISE = 0.08
# Without these instructions, bfloat16 is the slower.
QUICKEST = torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32
Network = TypeVar("Network", bound=Module)


def untrained(seed: int) -> Judge:
    judge, generator = Judge(None), torch.Generator().manual_seed(seed)
    for weight in (buffer for buffer in judge.buffers() if buffer.ndim == 2):
        weight.normal_(0, 0.8 * weight.shape[1] ** -0.5, generator=generator)
    return judge


def weights_of(network: Module) -> dict[str, Tensor]:
    return {name: buffer.detach().half() for name, buffer in network.named_buffers()}


@torch.enable_grad()
def fitted(network: Network, losses: Callable[[], Iterator[Tensor]], steps: int, rate: float, decay: float) -> Network:
    """`losses` gives those of one pass over the examples, batch by batch."""
    weights = list(network.buffers())
    for weight in weights:
        weight.normal_(0, 0.5 * weight.shape[1] ** -0.5) if weight.ndim == 2 else weight.zero_()
    optimiser = torch.optim.AdamW([weight.requires_grad_() for weight in weights], rate, weight_decay=decay, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, steps + 1, pct_start=0.1)
    batches = (loss for _ in range(steps) for loss in losses())
    for _, loss in zip(shown(range(steps), type(network).__name__, steps), batches, strict=False):
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(weights, 2.0)
        optimiser.step()
        schedule.step()
    for weight in weights:
        weight.requires_grad_(False).copy_(weight.half())  # as it will be stored
    return network


def optimisers(weights: Sequence[Tensor], rate: float, decay: float, *tables: Tensor) -> tuple[Optimizer, Optimizer]:
    """Muon trains the matrices, since it learns far more from each step than Adam does. `tables` are not such maps."""
    matrices = [own for own in weights if own.ndim == 2 and len(own) > 2]
    others = [own for own in weights if own.ndim == 1 or len(own) <= 2]
    return (
        torch.optim.Muon(matrices, rate, decay, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW([*others, *tables], rate, weight_decay=decay, fused=True),
    )


def train(judge: Judge, examples: Sequence[Example], epochs: int, seed: int, checkpoint: Path) -> None:
    """In place. It carries on from `checkpoint`, which is renewed after each epoch."""
    weights = [buffer.requires_grad_() for buffer in judge.buffers()]
    both, done = optimisers(weights, LEARNING_RATE, WEIGHT_DECAY), 0
    if checkpoint.exists():
        done, stored, states = load(checkpoint)
        for optimiser, state in zip(both, states, strict=True):
            optimiser.load_state_dict(state)
        for weight, values in zip(weights, stored, strict=True):
            weight.data.copy_(values)
    for epoch in shown(range(done, epochs), checkpoint.stem, epochs - done):
        torch.manual_seed(seed + epoch)
        batches = _batches(examples, np.random.default_rng([seed, epoch]))
        for step, members in enumerate(batches):
            progress, batch = (epoch + (step + 1) / len(batches)) / epochs, collate(members, QUICKEST)
            losses(judge(_disturbed(batch.features)), batch).sum().backward()
            torch.nn.utils.clip_grad_norm_(weights, 2.0)
            for optimiser in both:
                optimiser.param_groups[0]["lr"] = LEARNING_RATE * min(20 * progress, 1.01 - progress)
                optimiser.step()
                optimiser.zero_grad()
        save((epoch + 1, [weight.detach() for weight in weights], [one.state_dict() for one in both]), checkpoint)
    for weight in weights:
        weight.requires_grad_(False)


@torch.enable_grad()
def calibrate(judge: Judge, examples: Sequence[Example]) -> None:
    """Platt scaling: each output gets the slope and the offset that suit held-out examples."""
    batches = [collate(members) for members in _batches(examples, np.random.default_rng(0))]
    layers = judge.track_output, judge.pair_output, judge.count_output
    fitted_weights = [(layer.weight, layer.bias) for layer in layers]
    changes = [torch.zeros(2, len(layer.bias), requires_grad=True) for layer in layers]
    optimiser = torch.optim.LBFGS(changes, max_iter=12, line_search_fn="strong_wolfe")

    def scale_outputs() -> None:
        for layer, (weight, bias), (slope, offset) in zip(layers, fitted_weights, changes, strict=True):
            layer.weight, layer.bias = weight * (1 + slope).unsqueeze(-1), bias * (1 + slope) + offset

    def loss() -> Tensor:
        optimiser.zero_grad()
        scale_outputs()
        total = torch.cat(changes, -1).square().sum()  # a few examples must not change much
        for batch in batches:
            total = total + losses(judge(batch.features), batch).sum() * len(batch.owners) / BATCH
        total.backward()
        return total

    optimiser.step(loss)
    with torch.no_grad():
        scale_outputs()


def losses(verdict: Verdict, batch: Example) -> Tensor:
    """The cross entropies of the verdict's four parts, for each example of the batch."""
    present, is_speech = batch.features.present, batch.owners != NOBODY
    pairs = (present.unsqueeze(-1) * present.unsqueeze(-2)).triu(1) * 2 / present.sum(-1).clamp(min=2)[:, None, None]
    truths = is_speech, batch.is_best, same_voice(batch.owners), more_than(batch.is_best)
    weights = present, is_speech, pairs, torch.ones_like(present)
    entropies = [
        binary_cross_entropy_with_logits(odds.float(), truth.float(), weight.float(), reduction="sum")
        for odds, truth, weight in zip(verdict, truths, weights, strict=True)
    ]
    return torch.stack(entropies) / len(present)


def collate(examples: Sequence[Example], dtype: torch.dtype = torch.float32) -> Example:
    def stacked(tensors: Sequence[Tensor], dtype: torch.dtype, empty: int = 0) -> Tensor:
        batch = torch.full((len(tensors), *np.max([tensor.shape for tensor in tensors], 0)), empty, dtype=dtype)
        for row, tensor in zip(batch, tensors, strict=True):
            row[tuple(map(slice, tensor.shape))] = tensor
        return batch

    features, owners, is_best = zip(*examples, strict=True)
    joined = Features(*(stacked(parts, dtype) for parts in zip(*features, strict=True)))
    return Example(joined, stacked(owners, torch.long, NOBODY), stacked(is_best, torch.bool))


def _batches(examples: Sequence[Example], random: np.random.Generator) -> list[list[Example]]:
    """In random order, each of examples of like size, which need little padding."""
    sizes = np.array([example.features.frames.shape[:2] for example in examples])
    order = np.argsort(np.log(sizes[:, 1]) + random.normal(0, 0.05, len(sizes)) + 10 * ((sizes[:, 0] + 1) // 2))
    starts = random.permutation(range(0, len(order), BATCH))
    return [[examples[index] for index in order[start : start + BATCH]] for start in starts]


def _disturbed(features: Features) -> Features:
    """Real devices and voices are never quite the simulated ones."""
    frames, tracks, pairs = features[:3]
    frames = frames + FEATURE_NOISE * torch.randn_like(frames[..., :1, :])
    tracks, pairs = (x + FEATURE_NOISE * torch.randn_like(x) for x in (tracks, pairs))
    return features._replace(frames=frames, tracks=tracks, pairs=pairs)
