"""The long run of a closed loop, estimated from random runs.

The total cost of a closed loop, estimated from random runs.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..engine.arrays import Grid
from ..engine.budget import Budget, TimeLimitError
from ..explicit.solution import Estimate, Fate, Phenotype
from ..model.objective import Objective
from ..model.problem import ControlProblem
from ..policy.policy import RulePolicy
from .simulation import (
    AT_TARGET,
    IS_ALLOWED,
    MOST_STRETCHES,
    OPERATIONS,
    TERMINAL_COST,
    ClosedLoopRuns,
)

RUNS = 4096
_ENOUGH_TRANSITIONS = 500
_STANDARD_ERRORS = 3.5


def estimate(
    problem: ControlProblem,
    policy: RulePolicy,
    seed: int,
    budget: Budget,
    share: float = 1.0,
    count: int = RUNS,
) -> Estimate:
    """Estimate the policy's cost under the problem's objective from `count` random runs.

    For an average, `share` is of the usual amount of work, in which fewer runs go further.
    """
    runs = ClosedLoopRuns(problem, policy, count, seed, budget)
    budget.expect(OPERATIONS)
    if problem.objective.is_total:
        return _estimate_total(problem.objective, runs, budget)
    return _estimate_average(problem, runs, budget, share)


def _estimate_average(
    problem: ControlProblem, runs: ClosedLoopRuns, budget: Budget, share: float
) -> Estimate:
    """Average over the second half of runs that double in length until the work is used up.

    They have settled if the quarter before it is no different. If not, a time limit is used up too.
    """
    duration, count = runs.first_stretch, len(runs.sampler.runs.seeds)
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
    is_settled = has_moved_enough and _agree(earlier, latest)
    fates = _fates(problem, runs.names, earlier, latest)
    level_errors = dict(zip(runs.names, errors[1:].tolist(), strict=False))
    return Estimate(
        cost=float(means[0]),
        standard_error=float(errors[0]),
        violation=float(runs.sampler.runs.is_broken.mean()),
        is_settled=is_settled,
        duration=2 * duration,
        phenotype=Phenotype(activity, time_on, fates, level_errors),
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


_NEGLIGIBLE_WEIGHT = 1e-6
_MOST_DECAY_IN_A_STRETCH = 0.02
_INSTANT = 1e-12


def _estimate_total(objective: Objective, runs: ClosedLoopRuns, budget: Budget) -> Estimate:
    """Add up what each run pays until it ends, or until the work is used up."""
    sampler, count = runs.sampler, len(runs.sampler.runs.seeds)
    paid, time, is_whole = np.zeros(count), 0.0, False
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
    error = max(paid.std(ddof=1) / math.sqrt(count), (runs.cost_span or 1.0) / count)
    cost = math.inf if is_missed else float(paid.mean())
    return Estimate(cost, float(error), float(is_broken.mean()), is_whole, time)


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
