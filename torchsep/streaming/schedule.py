"""How the engine cuts time. Its uses differ in little else."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    block_s: float  # put out at each step
    lookahead_s: float  # after the block, seen by every stage
    context_s: float  # before the block, seen by separation
    listen_s: float  # on each side of the block, searched for talkers as far as there is audio
    history_s: float  # before the block, seen by MCLP when it refits
    memory_s: float  # time constant of the covariances that separation carries forward
    refit_every: int = 1  # steps between checks of the channels, and between MCLP's fits to its history
    listen_every: int = 1
    prediction_memory_s: float | None = None  # if given, a `RunningPrediction` takes the place of those fits


TRACKING = Schedule(block_s=0.5, lookahead_s=2, context_s=0.5, listen_s=1, history_s=8, memory_s=5, refit_every=2)
LIVE = Schedule(
    block_s=0.192,
    lookahead_s=0,
    context_s=0,
    listen_s=2,
    history_s=3,
    memory_s=10,
    refit_every=3,
    listen_every=3,
    prediction_memory_s=20,
)
