"""Mean levels and cost over time, from random runs."""

import math
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats
from ..engine.budget import Budget
from ..model.problem import ControlProblem
from ..solver.laws.sampling import MOST_STRETCHES, OPERATIONS, ClosedLoopRuns
from ..solver.treatment import Treatment

_PLOTTED_RUNS = 2048
_PLOTTED_TIMES = 80


class TimeCourse(NamedTuple):
    times: Floats
    costs: Floats
    levels: dict[str, Floats]
    runs: int


def time_course(
    problem: ControlProblem, treatment: Treatment, seed: int, duration: float | None = None
) -> TimeCourse:
    """Means over many runs, by default for as long as they take to settle."""
    budget = Budget()
    horizon = problem.objective.horizon
    duration = min(duration or horizon, horizon) if horizon else duration
    duration = duration or _time_to_settle(
        ClosedLoopRuns(problem, treatment, _PLOTTED_RUNS // 4, seed, budget)
    )
    runs = ClosedLoopRuns(problem, treatment, _PLOTTED_RUNS, seed, budget)
    budget.expect(
        runs.sampler.operations_for(duration) + _PLOTTED_TIMES * runs.sampler.operations_for(0)
    )
    if runs.is_in_steps:
        stretch = math.ceil(duration / _PLOTTED_TIMES)
        stretches = np.array([1] + [stretch] * math.ceil(duration / stretch), np.float64)
        times = np.cumsum(stretches) - (stretches + 1) / 2
    else:
        stretches = np.array([1e-12] + [1.0] * _PLOTTED_TIMES) * duration / _PLOTTED_TIMES
        times = (np.cumsum(stretches) - stretches / 2) * (np.arange(len(stretches)) > 0)
    costs, *levels = np.array([runs.advance(stretch).mean(axis=0) for stretch in stretches]).T
    for paid in (costs, *levels[len(problem.network.nodes) : len(runs.names)]):
        paid[times >= (horizon or math.inf)] = 0
    return TimeCourse(
        np.array([float(f"{time:.9g}") for time in times]),
        costs,
        dict(zip(runs.names, levels, strict=False)),
        _PLOTTED_RUNS,
    )


def _time_to_settle(runs: ClosedLoopRuns) -> float:
    """Twice the last time at which the means were still far from where they end."""
    stretch, sampler = runs.first_stretch, runs.sampler
    sampler.budget.expect(OPERATIONS)
    means, ends = [runs.advance(stretch).mean(axis=0)], [stretch]
    while (
        sampler.operations < OPERATIONS / 20
        and not sampler.is_at_rest
        and len(ends) < MOST_STRETCHES
    ):
        means.append(runs.advance(ends[-1]).mean(axis=0))
        ends.append(2 * ends[-1])
    is_far = [
        abs(mean - means[-1])[1 : 1 + len(runs.names) + len(runs.shares)].max() > 0.08
        for mean in means
    ]
    return max([8 * stretch, *(2.5 * end for end, far in zip(ends, is_far, strict=True) if far)])
