"""Trains the judge on examples and calibrates it; and the training loop of the smaller networks."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import binary_cross_entropy_with_logits, pad

from scripts.training.examples import NOBODY, Example, same_voice
from scripts.training.jobs import load, save, shown
from torchsep.networks.features import Features
from torchsep.networks.judge import Judge, Verdict

BATCH, LEARNING_RATE, WEIGHT_DECAY = 32, 2.5e-3, 0.1
FEATURE_NOISE = 0.08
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


def train(judge: Judge, examples: Sequence[Example], epochs: int, seed: int, checkpoint: Path) -> None:
    """In place. It carries on from `checkpoint`, which is renewed after each epoch."""
    weights = [buffer.requires_grad_() for buffer in judge.buffers()]
    optimiser, done = torch.optim.AdamW(weights, weight_decay=WEIGHT_DECAY, fused=True), 0
    if checkpoint.exists():
        done, stored, state = load(checkpoint)
        optimiser.load_state_dict(state)
        for weight, values in zip(weights, stored, strict=True):
            weight.data.copy_(values)
    for epoch in shown(range(done, epochs), checkpoint.stem, epochs - done):
        torch.manual_seed(seed + epoch)
        batches = _batches(examples, np.random.default_rng([seed, epoch]))
        for step, members in enumerate(batches):
            progress = (epoch + (step + 1) / len(batches)) / epochs
            optimiser.param_groups[0]["lr"] = LEARNING_RATE * min(20 * progress, 1.01 - progress)
            batch = collate(members)
            optimiser.zero_grad()
            losses(judge(_disturbed(batch.features)), batch).sum().backward()
            torch.nn.utils.clip_grad_norm_(weights, 2.0)
            optimiser.step()
        save((epoch + 1, [weight.detach() for weight in weights], optimiser.state_dict()), checkpoint)
    for weight in weights:
        weight.requires_grad_(False)


def calibrate(judge: Judge, examples: Sequence[Example]) -> None:
    """Platt scaling: each of the three log odds gets the slope and the offset that suit held-out examples."""
    batches = [collate(members) for members in _batches(examples, np.random.default_rng(0))]
    verdicts = [judge(batch.features) for batch in batches]
    change = torch.zeros(3, 2, requires_grad=True)
    optimiser = torch.optim.LBFGS([change], max_iter=30, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        total = change.square().sum()  # a few examples must not change much
        for verdict, batch in zip(verdicts, batches, strict=True):
            scaled = (odds * (1 + slope) + offset for odds, (slope, offset) in zip(verdict, change, strict=True))
            total = total + losses(Verdict(*scaled), batch).sum() * len(batch.owners) / BATCH
        total.backward()
        return total

    optimiser.step(loss)
    slopes, offsets = (change.detach() + torch.tensor([1, 0])).T
    # A pair's log odds are the sum of its two orders'.
    for layer, slope, offset in (
        (judge.track_output, slopes[:2], offsets[:2]),
        (judge.pair_output, slopes[2:], offsets[2:] / 2),
    ):
        layer.weight.mul_(slope.unsqueeze(-1))
        layer.bias.mul_(slope).add_(offset)


def losses(verdict: Verdict, batch: Example) -> Tensor:
    """The cross entropies of the verdict's three parts, for each example of the batch."""
    present, is_speech = batch.features.present, batch.owners != NOBODY
    pairs = (present.unsqueeze(-1) * present.unsqueeze(-2)).triu(1) * 2 / present.sum(-1).clamp(min=2)[:, None, None]
    parts = zip(verdict, (is_speech, batch.is_best, same_voice(batch.owners)), (present, is_speech, pairs), strict=True)
    entropies = [
        binary_cross_entropy_with_logits(odds, truth.float(), weight.float(), reduction="sum")
        for odds, truth, weight in parts
    ]
    return torch.stack(entropies) / len(present)


def collate(examples: Sequence[Example]) -> Example:
    def stacked(tensors: Sequence[Tensor], empty: int = 0) -> Tensor:
        shape = np.max([tensor.shape for tensor in tensors], 0)
        ends = [[end for spare in (shape - tensor.shape)[::-1] for end in (0, int(spare))] for tensor in tensors]
        return torch.stack([pad(tensor, own, value=empty) for tensor, own in zip(tensors, ends, strict=True)])

    features, owners, is_best = zip(*examples, strict=True)
    joined = Features(*(stacked(parts).float() for parts in zip(*features, strict=True)))
    return Example(joined, stacked(owners, NOBODY), stacked(is_best))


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
