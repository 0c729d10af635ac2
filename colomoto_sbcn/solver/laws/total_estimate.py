"""The total cost of a closed loop, estimated from random runs."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...engine.budget import Budget, TimeLimitError
from ...model.objective import Objective
from ...model.problem import ControlProblem
from ..treatment import Treatment
from .estimate import RUNS
from .sampling import AT_TARGET, IS_ALLOWED, OPERATIONS, TERMINAL_COST, ClosedLoopRuns

_NEGLIGIBLE_WEIGHT = 1e-6
_MOST_DECAY_IN_A_STRETCH = 0.02
_INSTANT = 1e-12


class TotalEstimate(NamedTuple):
    cost: float
    """Infinite if a run was seen to miss the target."""
    standard_error: float
    violation: float
    is_settled: bool
    """False if the runs were cut short."""
    duration: float


def estimate_total(
    problem: ControlProblem, treatment: Treatment, seed: int, budget: Budget
) -> TotalEstimate:
    objective, runs = problem.objective, ClosedLoopRuns(problem, treatment, RUNS, seed, budget)
    sampler, paid, time, is_whole = runs.sampler, np.zeros(RUNS), 0.0, False
    budget.expect(OPERATIONS)
    with suppress(TimeLimitError):
        for duration, weight in _stretches(objective, runs):
            figures = runs.advance(duration)
            paid, time = paid + weight * figures[:, 0], time + duration
            if objective.stops_at_target and (figures[:, AT_TARGET].all() or sampler.is_at_rest):
                is_whole = True
                break
            is_tired = sampler.operations > OPERATIONS and budget.remaining == math.inf
            if is_tired and not objective.horizon:
                break
        else:
            is_whole = True
    is_broken, is_missed = sampler.runs.is_broken.copy(), False
    if objective.ends and is_whole:
        sampler.budget = budget.unlimited()
        last = runs.advance(1 if runs.is_in_steps else _INSTANT)
        paid += float(objective.factor) ** (objective.horizon or 0) * last[:, TERMINAL_COST]
        is_broken |= last[:, IS_ALLOWED] == 0
        is_missed = not last[:, AT_TARGET].all()
    error = max(paid.std(ddof=1) / math.sqrt(RUNS), (runs.cost_span or 1.0) / RUNS)
    cost = math.inf if is_missed else float(paid.mean())
    return TotalEstimate(cost, float(error), float(is_broken.mean()), is_whole, time)


def _stretches(objective: Objective, runs: ClosedLoopRuns) -> Iterator[tuple[float, float]]:
    """The length of each, and what its mean cost counts for. They grow where weights allow."""
    factor, time = float(objective.factor), 0.0
    duration = runs.first_stretch if runs.is_in_steps else runs.first_stretch / 8
    longest = _MOST_DECAY_IN_A_STRETCH / objective.decay if objective.discount else math.inf
    while time != objective.horizon and (objective.ends or factor**time > _NEGLIGIBLE_WEIGHT):
        duration = min(duration, longest, (objective.horizon or math.inf) - time)
        duration = max(1, int(duration)) if runs.is_in_steps else duration
        weight = duration
        if objective.discount:
            per_time = 1 - factor if runs.is_in_steps else objective.decay
            weight = factor**time * -math.expm1(-objective.decay * duration) / per_time
        yield duration, weight
        time, duration = time + duration, max(duration, (time + duration) / 4)
