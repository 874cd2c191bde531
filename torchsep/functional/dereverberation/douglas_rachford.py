"""Bayram and Bulek's Algorithm 1: the reweighted l1 residual of linear prediction, by Douglas-Rachford splitting."""

from typing import NamedTuple

from torch import Tensor

from torchsep.functional.dereverberation.prediction_system import PredictionSystem
from torchsep.functional.support.linalg import power, summed_power


class Schedule(NamedTuple):
    iterations: int
    reweight_every: int  # the paper's M
    tolerance: float


class Penalty(NamedTuple):
    """The weighted l1 norm. Its tensors are (band, channel or 1, frame)."""

    limits: Tensor  # the paper's alpha, times any weights of the caller's; zero in silence
    epsilon: float
    grouped: bool
    stress: Tensor | None  # the weights that the system gives the frames

    def magnitude(self, values: Tensor) -> Tensor:
        powers = summed_power(values).div_(values.shape[1]) if self.grouped else power(values)
        return (powers if self.stress is None else powers * self.stress).add_(1e-12).sqrt()

    def thresholds(self, magnitude: Tensor) -> Tensor:
        """Alpha times the weights."""
        return self.limits * self.epsilon / (self.epsilon + magnitude)

    def stressed(self, values: Tensor) -> Tensor:
        return values if self.stress is None else values * self.stress


class Iterate(NamedTuple):
    filters: Tensor | None  # the paper's u; None for zero
    residual: Tensor  # y - X u
    clipped: Tensor | None  # z - soft(z): what the threshold takes off z; None for nothing
    thresholds: Tensor
    pull: Tensor  # X^H times what the next step is to explain


def douglas_rachford(system: PredictionSystem, penalty: Penalty, schedule: Schedule, start: Iterate) -> Tensor:
    """The filters. The paper's iteration with lambda = 1/2, in increments, which suit float32."""
    filters, residual, clipped, thresholds, pull = start
    checked = residual
    for done in range(1, schedule.iterations + 1):
        step = system.solve(pull)  # project onto z = y - X u
        filters = step if filters is None else filters + step
        if done == schedule.iterations:
            break
        residual = residual.baddbmm(step, system.past, alpha=-1)
        z = residual if clipped is None else residual + clipped
        size = penalty.magnitude(z)
        if done % schedule.reweight_every == 0:
            thresholds = penalty.thresholds((size - thresholds).clamp(min=0))  # weights from soft(z)
            system, checked = _without_settled(system, residual, checked, penalty, schedule.tolerance), residual
            if schedule.tolerance and not system.used.any():
                break
        previous, clipped = clipped, _clip(z, size, thresholds)  # the soft threshold
        reflection = clipped if previous is None else clipped.sub(previous, alpha=0.5)  # or rather half of it
        pull = 2 * system.correlate(penalty.stressed(reflection))
    assert filters is not None
    return filters


def cold_start(system: PredictionSystem, penalty: Penalty, bands: Tensor, correlations: Tensor | None) -> Iterate:
    """From z = 0 and u = 0. `correlations` is X^H bands, if that is at hand."""
    pull = system.correlate(penalty.stressed(bands)) if correlations is None else correlations
    return Iterate(None, bands, None, penalty.limits, pull)


def warm_start(system: PredictionSystem, penalty: Penalty, bands: Tensor, filters: Tensor) -> Iterate:
    residual = bands - system.predict(filters)
    size = penalty.magnitude(residual)
    thresholds = penalty.thresholds(size)
    clipped = _clip(residual, size, thresholds)
    return Iterate(filters, residual, clipped, thresholds, system.correlate(penalty.stressed(clipped)))


def _clip(values: Tensor, magnitude: Tensor, thresholds: Tensor) -> Tensor:
    return values * (thresholds / magnitude).clamp(max=1)


def _without_settled(
    system: PredictionSystem, residual: Tensor, before: Tensor, penalty: Penalty, tolerance: float
) -> PredictionSystem:
    """A band that has settled takes no more steps, whichever bands share its block."""
    if not tolerance:
        return system
    counts = penalty.limits.amax(1, keepdim=True) > 0
    change, energy = ((summed_power(x) * counts).sum(-1, True) for x in (residual - before, residual))
    return system._replace(used=system.used * (change > tolerance**2 * energy))
