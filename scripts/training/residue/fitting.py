"""Trains the residue network, and compares its estimates with the true SDR."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.stats import spearmanr
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, huber_loss, interpolate
from torch.nn.utils.rnn import pad_sequence

from scripts.training.fitting import fitted
from torchsep.cli.printing import say, say_table
from torchsep.functional.support.linalg import nonzero
from torchsep.networks.residue import Residue, in_ranges

BATCH, MOST_FRAMES = 16, 200
COLOURING_DB = 3.0
WHOLE_WEIGHT = 0.05  # of the error in a track's decibels, beside the cross entropy of its points
Track = dict[str, Tensor]


def train(tracks: Sequence[Track], steps: int) -> Residue:
    network = Residue(None)

    def losses() -> Iterator[Tensor]:
        for rows in torch.randperm(len(tracks)).split(BATCH):
            own, others, share = (pad_sequence(x, True) for x in zip(*(_crop(tracks[k]) for k in rows), strict=True))
            colouring = interpolate(COLOURING_DB * torch.randn(len(rows), 1, 6), own.shape[-1], mode="linear")
            own, others = (x * 10 ** (colouring / 10) for x in (own, others))
            odds, energy = network(own, others), in_ranges(own)
            energy = energy / nonzero(energy.sum((1, 2), keepdim=True))
            weights = energy.sqrt() / nonzero(energy.sqrt().sum((1, 2), keepdim=True))
            points = binary_cross_entropy_with_logits(odds, share, weights, reduction="sum") / len(rows)
            estimated, true = (10 / np.log(10) * (energy * x).sum((1, 2)).logit(1e-4) for x in (odds.sigmoid(), share))
            yield points + WHOLE_WEIGHT * huber_loss(estimated, true, delta=2) / 2

    return fitted(network, losses, steps, rate=3e-3, decay=0.1)


def _crop(track: Track) -> list[Tensor]:
    first = int(torch.randint(max(1, len(track["own"]) - MOST_FRAMES + 1), ()))
    return [track[name][first : first + MOST_FRAMES].float() for name in ("own", "others", "share")]


def report(network: Residue, tracks: Sequence[Track]) -> None:
    energies = np.array([network.energies(x["own"].float(), x["others"].float()).sum(-1).numpy() for x in tracks])
    estimated, true = 10 * np.log10(energies[:, 0] / energies[:, 1]), np.array([float(x["sdr_db"]) for x in tracks])
    tenth, errors = max(1, len(true) // 10), estimated - true
    dropped, worst = (true[np.argsort(order)[:tenth]].mean() for order in (estimated, true))
    figures = {
        "tracks": str(len(true)),
        "rank correlation": f"{spearmanr(estimated, true).statistic:.2f}",
        "median error, dB": f"{np.median(np.abs(errors)):.1f}",
        "median bias": f"{np.median(errors):.1f}",
        "mean SDR": f"{true.mean():.1f}",
        "of the tenth rated lowest": f"{dropped:.1f}",
        "of the worst tenth": f"{worst:.1f}",
    }
    say("")
    say_table([list(figures), list(figures.values())], text_columns=0)
