"""Sum up how runs have ended, as an estimate with its standard error."""

import math
from collections.abc import Sequence

import numpy as np

from ...engine.arrays import Floats, Grid
from ...explicit.solution import Estimate, Fate, Phenotype
from ..cells import COST, TERMINAL_COST, named
from .closed_loop import ClosedLoop
from .costs import Ending
from .settling import STANDARD_ERRORS, LongRun, agree

_NEAR_ENOUGH = 0.01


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


def estimate_of(loop: ClosedLoop, endings: Sequence[Ending]) -> Estimate:
    """Sum up batches of runs of one arm. Runs that went into the long run are one batch."""
    paid = np.concatenate([ending.costs.paid[0] for ending in endings])
    is_broken = np.concatenate([ending.costs.is_broken[0] for ending in endings])
    counts = [ending.costs.paid.size for ending in endings]
    means = np.average([ending.means for ending in endings], axis=0, weights=counts)
    time = max(ending.time for ending in endings)
    found = Estimate(
        cost=float(paid.mean()),
        standard_error=standard_error(paid, span_of(loop, time)) if loop.has_chance else 0.0,
        violation=float(is_broken.mean()),
        is_settled=True,
        duration=time,
        success=float(np.isfinite(paid).mean()),
        final=loop.figures.readings(means, loop.errors_of(means[np.newaxis], len(paid)), len(paid)),
        runs=len(paid),
    )
    long_run = endings[0].long_run
    return _with_long_run(loop, found, long_run) if long_run else found


def _with_long_run(loop: ClosedLoop, found: Estimate, long_run: LongRun) -> Estimate:
    figures, earlier, latest = loop.figures, long_run.earlier[0], long_run.latest[0]
    means = latest.mean(axis=0)
    errors = np.maximum(latest.std(axis=0, ddof=1) / math.sqrt(found.runs), 1 / found.runs)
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
            fates=_fates(loop, earlier, latest),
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
