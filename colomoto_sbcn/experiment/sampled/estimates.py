"""Sum up how runs have ended, as an estimate with its standard error."""

import math
from collections.abc import Sequence

import numpy as np

from ...advice import option
from ...engine.arrays import Floats, Grid
from ...errors import LimitError
from ...explicit.solution import Estimate, Fate, Phenotype
from ...model.culture import MOST_COUNT, too_many_cells
from ..cells import COST, TERMINAL_COST, named
from .cells import Census
from .closed_loop import ClosedLoop
from .costs import Ending, of_all_seeded
from .settling import STANDARD_ERRORS, LongRun, agree

_NEAR_ENOUGH = 0.01


def _more_runs() -> str:
    return f"Use more runs, or {option('method', 'exact')}."


def span_of(loop: ClosedLoop, time: float) -> float:
    """Return the most by which the costs of two runs of this length can differ, or else 1."""
    objective = loop.problem.objective
    weight = objective.duration(loop.problem.dynamics.is_asynchronous) or time
    return float(loop.spans[COST] * weight + loop.spans[TERMINAL_COST]) or 1.0


def standard_error(values: Floats, span: float) -> float:
    """Return the standard error of the mean of some runs, whose values may differ by `span`.

    Runs that all agree may still have missed a fate that one in their number would meet.
    """
    spread = float(values.std(ddof=1)) if np.isfinite(values).all() else 0.0
    return max(spread / math.sqrt(len(values)), span / len(values))


def estimate_of(loop: ClosedLoop, endings: Sequence[Ending], size: int, unseen: float) -> Estimate:
    """Sum up batches of one arm, in groups of `size`. Runs into the long run are one batch.

    `unseen` is a count of cells that the runs may have missed, which adds to the error.
    """
    paid = np.concatenate([ending.costs.paid[0] for ending in endings])
    is_broken = np.concatenate([ending.costs.is_broken[0] for ending in endings])
    weights = [ending.weight for ending in endings]
    if not any(weights):
        raise LimitError("no simulated cell was alive at time 0", remedy=_more_runs())
    means = np.average([ending.means for ending in endings], axis=0, weights=weights)
    time = max(ending.time for ending in endings)
    found = Estimate(
        cost=float(paid.mean()),
        standard_error=standard_error(paid, span_of(loop, time)) if loop.has_chance else 0.0,
        violation=float(is_broken.mean()),
        is_settled=True,
        duration=time,
        success=float(np.isfinite(paid).mean()),
        final=loop.figures.readings(means, loop.errors_of(means[np.newaxis], len(paid)), len(paid)),
        runs=len(paid) * size,
    )
    long_run = endings[0].long_run
    if loop.problem.counts_cells:
        censuses = [ending.census for ending in endings if ending.census]
        return _with_counts(loop, found, paid, means, censuses, unseen)
    if loop.problem.is_growth_rate and long_run:
        found = _with_growth_rate(loop, found, paid, long_run)
    return _with_long_run(loop, found, long_run) if long_run else found


def _with_counts(
    loop: ClosedLoop,
    found: Estimate,
    paid: Floats,
    means: Floats,
    censuses: Sequence[Census],
    unseen: float,
) -> Estimate:
    """Take the errors from the spread of the groups, and from what may not have been seen."""
    seeded = np.concatenate([census.seeded for census in censuses])
    counts = np.concatenate([census.counts for census in censuses])
    if counts.max() > MOST_COUNT:
        raise too_many_cells("horizon", MOST_COUNT)
    unseen += max(census.unseen for census in censuses)

    def mean_and_error(figures: Floats, most_for_a_cell: float) -> tuple[float, float]:
        size = float(abs(figures).max()) or 1.0  # their squares might overflow
        figures = of_all_seeded(figures / size, seeded)
        error = standard_error(figures, abs(figures.mean()) * len(figures) / found.runs)
        error = math.hypot(size * error, unseen * most_for_a_cell) if loop.has_chance else 0.0
        return size * float(figures.mean()), error

    weights = [weight for _, weight in loop.problem.end_terms]
    weights += [weight * (loop.problem.objective.horizon or 0) for _, weight in loop.problem.terms]
    cost, error = mean_and_error(paid, float(sum(map(abs, weights))))
    errors = loop.errors_of(means[np.newaxis], sum(census.lineages for census in censuses))
    errors[loop.figures.cells] = mean_and_error(counts, 1.0)[1]
    final = loop.figures.readings(means, errors, found.runs)
    return found._replace(cost=cost, standard_error=error, final=final)


def _with_growth_rate(
    loop: ClosedLoop, found: Estimate, rates: Floats, long_run: LongRun
) -> Estimate:
    if not long_run.latest[0, :, -1].any():
        if not loop.compiled.draws:  # in continuous time, some cell always lives a little longer
            raise LimitError("all simulated cells have died", remedy=_more_runs())
        return found._replace(cost=-math.inf, standard_error=0.0)
    # The mean of the logs of counts is below the log of their mean, by half of their variance.
    bias = float(rates.var()) * long_run.length / 4
    error = math.hypot(standard_error(rates, 0.0), bias)
    return found._replace(cost=found.cost + bias, standard_error=error)


def _with_long_run(loop: ClosedLoop, found: Estimate, long_run: LongRun) -> Estimate:
    figures, earlier, latest = loop.figures, long_run.earlier[0], long_run.latest[0]
    means = latest.mean(axis=0)
    errors = np.maximum(latest.std(axis=0, ddof=1) / math.sqrt(len(latest)), 1 / found.runs)
    if long_run.is_final and not loop.has_chance:
        errors[:] = 0
    final = figures.readings(means, errors, found.runs)
    found = found._replace(is_settled=long_run.is_settled, final=final)
    if loop.compiled.is_deterministic and not long_run.is_final:
        # All runs may have been cut at the same point of a cycle, which no spread shows.
        column = TERMINAL_COST if loop.problem.objective.horizon else COST
        swing = abs(means[column] - earlier[:, column].mean()) + span_of(loop, 1) / long_run.length
        found = found._replace(standard_error=max(found.standard_error, float(swing)))
    if loop.problem.objective.is_total:
        return found
    is_steady = agree(long_run.earlier, long_run.latest)
    return found._replace(
        phenotype=Phenotype(
            activity=final.levels,
            time_on=named(figures.in_use, means.tolist()),
            fates=() if loop.problem.grows else _fates(loop, earlier, latest),
            errors=final.errors,
            is_settled=found.is_settled and is_steady,
            readouts=final.readouts,
        ),
        rise=float(means[COST] - earlier[:, COST].mean()),
        settling_time=settling_time(loop, long_run),
    )


def settling_time(loop: ClosedLoop, long_run: LongRun) -> float:
    """Return the end of the last stretch in which the cost, its nodes or a dose was far off."""
    means = long_run.latest[0].mean(axis=0)
    ends, course = map(np.array, zip(*long_run.course, strict=True))
    spans = np.ones(len(means))
    spans[COST] = loop.spans[COST] or 1.0
    # The earlier stretches are shorter, so their means are as noisy as those of single states.
    spreads = np.sqrt(abs(course * (spans - course)))
    spreads[:, COST] = spans[COST] / 2
    noise = (long_run.latest[0].std(axis=0) + spreads) / math.sqrt(long_run.latest.shape[1])
    is_far = abs(course - means) > _NEAR_ENOUGH * spans + STANDARD_ERRORS * noise
    network = loop.problem.network
    shown = [*(loop.problem.observed_nodes() or network.nodes), *network.inputs]
    levels = loop.figures.levels
    columns = [COST, *(levels[name] for name in shown if name in levels)]
    return float(ends[is_far[:, columns].any(axis=1)].max(initial=ends[0]))


def _fates(loop: ClosedLoop, earlier: Grid, later: Grid) -> tuple[Fate, ...]:
    """Group the runs into fates, by the levels at which the observed nodes rest.

    A node counts only if a run's level in one stretch predicts that in the next.
    """
    observed = [node for node in loop.problem.observed_nodes() if node in loop.figures.levels]
    columns = [loop.figures.levels[node] for node in observed]
    levels = later[:, columns].round(9)
    persists = (levels - earlier[:, columns]).var(axis=0) < levels.var(axis=0) / 2
    resting = np.where(persists & (levels == levels.round()), levels, -1)
    _, kinds, counts = np.unique(resting, axis=0, return_inverse=True, return_counts=True)
    fates = []
    for kind in np.argsort(-counts, kind="stable").tolist():
        means = later[kinds.ravel() == kind].mean(axis=0).round(6) + 0.0
        activity = dict(zip(observed, means[columns].tolist(), strict=True))
        fates.append(Fate(int(counts[kind]) / len(later), float(means[COST]), activity))
    return tuple(fates)
