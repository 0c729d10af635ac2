"""Run sampled cells to the end that the objective sets, and add up what each run pays."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ...engine.arrays import Flags, Floats, Grid
from ..cells import AT_TARGET, COST, IS_ALLOWED, TERMINAL_COST
from .cells import Census, SampledCells
from .settling import LongRun

_NEGLIGIBLE_WEIGHT = 1e-6


class Costs(NamedTuple):
    """Holds what each cell pays, with one row for each arm. Missing the target costs infinity."""

    paid: Grid
    is_broken: Flags


class Ending(NamedTuple):
    """Holds how some runs have ended."""

    costs: Costs
    means: Floats
    """The mean of each figure when the cells are read, in the first arm."""
    time: float
    long_run: LongRun | None
    census: Census | None

    @property
    def weight(self) -> float:
        """Return for how many cells at time 0 the `means` stand."""
        return weight_of(self.census, self.costs.paid.shape[1])


def weight_of(census: Census | None, count: int) -> float:
    """Return for how many cells at time 0 so many runs stand, or groups with this census."""
    return float(census.seeded.sum()) if census else count


def of_all_seeded(figures: Grid, seeded: Floats) -> Grid:
    """Turn figures for each cell of a group at time 0 into some that may be averaged plainly.

    Their mean is the ratio of the sums over all groups, and their spread gives its standard error.
    """
    weights = seeded / (seeded.mean() or 1)
    mean = (figures * weights).mean(axis=-1, keepdims=True)
    return mean + weights * (figures - mean)  # type: ignore[no-any-return]


def run_to_the_end(
    cells: SampledCells, settle: Callable[[SampledCells], LongRun] | None = None
) -> Ending:
    """Carry out the whole protocol. If the cost is of the long run, `settle` finds that."""
    experiment, objective = cells.experiment, cells.loop.problem.objective
    protocol, long_run = experiment.protocol, None
    is_in_steps = not cells.loop.problem.dynamics.is_asynchronous
    if objective.stops_at_target:
        while not (cells.is_at_rest or cells.look()[0][:, :, AT_TARGET].all()):
            end = max(cells.loop.shortest_wait, 1.5 * experiment.time)
            experiment.advance_to(math.ceil(end) if is_in_steps else end)
    elif objective.discount and not objective.horizon:
        experiment.advance_to(math.ceil(-math.log(_NEGLIGIBLE_WEIGHT) / objective.decay))
    else:
        experiment.advance_to(protocol.duration)
        if protocol.cycle and settle:
            long_run = settle(cells)

    if long_run:
        last = long_run.latest
        means = last[0].mean(axis=0)
        time = protocol.duration + long_run.length
    else:
        (last, means), time = cells.look(), experiment.time
    paid, is_broken = cells.paid, cells.is_broken
    if objective.ends:
        paid = paid + cells.discount * last[:, :, TERMINAL_COST]
        paid[last[:, :, AT_TARGET] == 0] = math.inf
        is_broken = is_broken | (last[:, :, IS_ALLOWED] == 0)
    elif objective.discount:  # the last state stands for all later time
        weight = float(objective.duration(not is_in_steps) or 0)
        paid = paid + cells.discount * weight * last[:, :, COST]
    else:
        paid = last[:, :, COST]
    return Ending(Costs(paid, is_broken), means, time, long_run, cells.census())
