"""What a GPU would have to launch and wait for, by the size of the batch. These are counts, not timings."""

from itertools import product

import torch

from benchmarks.counting import count
from benchmarks.measuring import show
from benchmarks.sets import scenes
from benchmarks.settings import RATE, Settings
from torchsep import Separator


def run(settings: Settings) -> None:
    ring, rows = scenes(settings, "ring"), []
    for preset, checks in product(("fast", "quality"), (True, False)):
        separator = Separator(ring[0].array, RATE, None if checks else 2, preset, check_input=checks)
        for items in (1, 16):
            batch = torch.stack([torch.from_numpy(ring[item % len(ring)].mixture) for item in range(items)])
            call = "the default call" if checks else "count given, check_input=False"
            rows.append([f"{preset}, {call}", items, *count(separator, batch)])
    show("Separator on 10 s of 8 channels", ["", "batch", "operations", "reads", "GFLOP"], rows)
