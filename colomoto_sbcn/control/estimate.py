"""The long run of a closed loop, estimated from random runs."""

import math
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Grid
from ..engine.budget import Budget, TimeLimitError
from ..model.problem import ControlProblem
from .sampling import MOST_STRETCHES, OPERATIONS, ClosedLoopRuns
from .treatment import Treatment

_RUNS = 4096
_STANDARD_ERRORS = 3.5


class Estimate(NamedTuple):
    average_cost: float
    standard_error: float
    violation: float
    activity: dict[str, float]
    activity_error: dict[str, float]
    is_settled: bool
    duration: float


def estimate(problem: ControlProblem, treatment: Treatment, seed: int, budget: Budget) -> Estimate:
    """The mean over the second half of runs that double in length until the work is used up.

    They have settled if the quarter before it is no different. If not, a time limit is used up too.
    """
    runs = ClosedLoopRuns(problem, treatment, _RUNS, seed, budget)
    duration = runs.first_stretch
    budget.expect(OPERATIONS)
    runs.sampler.budget = budget.unlimited()
    earlier, latest = runs.advance(duration), runs.advance(duration)
    runs.sampler.budget = budget
    for _ in range(MOST_STRETCHES):
        is_tired = runs.sampler.operations + runs.sampler.operations_for(2 * duration) > OPERATIONS
        if is_tired and (budget.remaining == math.inf or _agree(earlier[:, :1], latest[:, :1])):
            break
        if runs.sampler.is_at_rest:
            earlier = latest = runs.advance(duration)
            break
        try:
            earlier, latest, duration = latest, runs.advance(2 * duration), 2 * duration
        except TimeLimitError:
            break
    means, errors = latest.mean(axis=0), latest.std(axis=0, ddof=1) / math.sqrt(_RUNS)
    # Runs that all agree may still have missed a fate that one in their number would meet.
    errors = np.maximum(errors, np.array([runs.cost_span or 1.0] + [1.0] * len(runs.names)) / _RUNS)
    has_moved_enough = is_tired or runs.sampler.is_at_rest
    return Estimate(
        average_cost=float(means[0]),
        standard_error=float(errors[0]),
        violation=float(runs.sampler.runs.is_broken.mean()),
        activity=dict(zip(runs.names, means[1:].tolist(), strict=True)),
        activity_error=dict(zip(runs.names, errors[1:].tolist(), strict=True)),
        is_settled=has_moved_enough and _agree(earlier, latest),
        duration=2 * duration,
    )


def _agree(earlier: Grid, later: Grid) -> bool:
    """Whether no figure has changed by more than chance explains. Many get more room."""
    changes = later - earlier
    allowed = _STANDARD_ERRORS + np.log10(changes.shape[1]) * (np.arange(changes.shape[1]) > 0)
    errors = changes.std(axis=0, ddof=1) / math.sqrt(len(changes))
    rounding = 1e-3 * np.maximum(abs(earlier), abs(later)).max(axis=0)
    return bool((abs(changes.mean(axis=0)) <= allowed * errors + rounding).all())
