"""The long run of a closed loop, estimated from random runs."""

import math

import numpy as np

from ...engine.arrays import Grid
from ...engine.budget import Budget, TimeLimitError
from ...model.problem import ControlProblem
from ..chance.solution import Estimate, Fate, Phenotype
from ..treatment import Treatment
from .sampling import MOST_STRETCHES, OPERATIONS, ClosedLoopRuns

RUNS = 4096
_ENOUGH_TRANSITIONS = 500
_STANDARD_ERRORS = 3.5


def estimate(
    problem: ControlProblem,
    treatment: Treatment,
    seed: int,
    budget: Budget,
    share: float = 1.0,
    count: int = RUNS,
) -> Estimate:
    """The mean over the second half of runs that double in length until the work is used up.

    They have settled if the quarter before it is no different. If not, a time limit is used up too.
    `share` is of the usual work, in which a smaller `count` of runs goes further.
    """
    runs = ClosedLoopRuns(problem, treatment, count, seed, budget)
    duration = runs.first_stretch
    budget.expect(OPERATIONS)
    runs.sampler.budget = budget.unlimited()
    earlier, latest = runs.advance(duration), runs.advance(duration)
    runs.sampler.budget = budget
    for _ in range(MOST_STRETCHES):
        is_tired = (
            runs.sampler.operations + runs.sampler.operations_for(2 * duration) > share * OPERATIONS
        )
        if is_tired and (budget.remaining == math.inf or _agree(earlier[:, :1], latest[:, :1])):
            break
        if runs.sampler.is_at_rest:
            runs.sampler.budget = budget.unlimited()
            earlier = latest = runs.advance(duration)
            break
        try:
            earlier, latest, duration = latest, runs.advance(2 * duration), 2 * duration
        except TimeLimitError:
            break
    means, errors = latest.mean(axis=0), latest.std(axis=0, ddof=1) / math.sqrt(count)
    # Runs that all agree may still have missed a fate that one in their number would meet.
    errors = np.maximum(
        errors, np.array([runs.cost_span or 1.0] + [1.0] * (len(means) - 1)) / count
    )
    activity = dict(zip(runs.names, means[1:].tolist(), strict=False))
    time_on = dict(zip(runs.shares, means[1 + len(runs.names) :].tolist(), strict=True))
    is_long = is_tired or runs.sampler.transitions > _ENOUGH_TRANSITIONS * count
    has_moved_enough = is_long or runs.sampler.is_at_rest
    return Estimate(
        average_cost=float(means[0]),
        standard_error=float(errors[0]),
        violation=float(runs.sampler.runs.is_broken.mean()),
        phenotype=Phenotype(activity, time_on, _fates(problem, runs.names, earlier, latest)),
        activity_error=dict(zip(runs.names, errors[1:].tolist(), strict=False)),
        is_settled=has_moved_enough and _agree(earlier, latest),
        duration=2 * duration,
        rise=float(means[0] - earlier[:, 0].mean()),
    )


def _fates(
    problem: ControlProblem, names: list[str], earlier: Grid, later: Grid
) -> tuple[Fate, ...]:
    """Runs look alike if the same nodes of the cost rest at the same levels.

    A node counts only if a run's level in one stretch foretells that in the next.
    """
    observed = problem.observed_nodes()
    columns = [1 + names.index(node) for node in observed]
    levels = later[:, columns].round(9)
    persists = (levels - earlier[:, columns]).var(axis=0) < levels.var(axis=0) / 2
    resting = np.where(persists & (levels == levels.round()), levels, -1)
    _, kinds, counts = np.unique(resting, axis=0, return_inverse=True, return_counts=True)
    fates = []
    for kind in np.argsort(-counts, kind="stable").tolist():
        cost, *means = (
            later[kinds.ravel() == kind].mean(axis=0)[[0, *columns]].round(6) + 0.0
        ).tolist()
        fates.append(
            Fate(int(counts[kind]) / len(later), cost, dict(zip(observed, means, strict=True)))
        )
    return tuple(fates)


def _agree(earlier: Grid, later: Grid) -> bool:
    """Whether no figure has changed by more than chance explains. Many get more room."""
    changes = later - earlier
    allowed = _STANDARD_ERRORS + np.log10(changes.shape[1]) * (np.arange(changes.shape[1]) > 0)
    errors = changes.std(axis=0, ddof=1) / math.sqrt(len(changes))
    rounding = 1e-3 * np.maximum(abs(earlier), abs(later)).max(axis=0)
    return bool((abs(changes.mean(axis=0)) <= allowed * errors + rounding).all())
