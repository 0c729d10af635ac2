"""Run sampled cells into their long run, and judge whether they have reached it.

The runs double in length. Their means are taken over the second half, and count as settled if the
quarter before agrees, and if every move that they can make has had the time to happen.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...advice import option
from ...engine.arrays import Floats, Grid
from ...engine.budget import Budget, TimeLimitError
from ...engine.sampling.sampler import WorkLimitError
from ...errors import LimitError
from ...model.numbers import Time
from ...model.schedule import NOTHING
from ..cells import COST, TERMINAL_COST
from ..treatment import Protocol, Stage
from .cells import Sample, SampledCells, Stock
from .closed_loop import ClosedLoop
from .growing import group_size
from .kinds import sampled_cells

MOST_DOUBLINGS = 120
STANDARD_ERRORS = 3.5

_ENOUGH_TRANSITIONS = 500
_WAITS_TO_SEE, _WAITS_TO_SETTLE = 2, 16
"""For how many mean waits of the slowest move the runs must last, and may well have to."""
_FEWEST_RUNS_KEPT = 1024
_LONGEST_CYCLE = 256
_ROUNDING = 1e-12
_RUNS_OF_A_PRECULTURE, _WORK_OF_A_PRECULTURE = 1024, 1e8
_FEWEST_STEPS_OF_A_PRECULTURE = 512
_MOST_OPERATIONS_A_SECOND = 1e10


class Work(NamedTuple):
    """Says how many operations the runs take: at least, as a rule, and at most."""

    least: float
    usual: float
    most: float
    may_thin: bool = False
    """Whether fewer runs may go on, once the usual work does not settle them all."""


class LongRun(NamedTuple):
    """Holds the mean figures of each run in the last two stretches of time."""

    earlier: Grid
    latest: Grid
    length: float
    """For how long the runs went on, after the stages that are run once."""
    is_settled: bool
    is_final: bool = False
    """Whether each run is at rest or has closed its cycle, so that its means are for ever."""
    course: tuple[tuple[float, Floats], ...] = ()
    """When each stretch ended, and its means over the runs of the first arm."""


def run_for(cells: SampledCells, length: float) -> LongRun:
    """Go on for a `length` that `settle` has found for other runs."""
    cells.means_over(length / 4)
    earlier, latest = cells.means_over(length / 4), cells.means_over(length / 2)
    return _if_final(cells, LongRun(earlier, latest, length, is_settled=False))


def settle(cells: SampledCells, work: Work, budget: Budget) -> LongRun:
    """Double the runs until they have settled, or until the work or the time is spent.

    Until they are long enough to be judged at all, they keep to their own budget.
    """
    sampler, unit = cells.sampler, cells.shortest_stretch
    first_transitions = sampler.transitions
    # A stretch's work is foreseen from the one before, which a sudden fast cycle can belie.
    sampler.most_operations = sampler.operations + 3 * work.most
    first = cells.means_over(unit)
    found = _doubled(cells, _doubled(cells, LongRun(first, first, unit, is_settled=False)))
    with suppress(TimeLimitError, WorkLimitError):
        for _ in range(MOST_DOUBLINGS):
            found = _if_final(cells, found)
            if found.is_final:
                break
            operations = sampler.operations + cells.operations_for(found.length)
            transitions = (sampler.transitions - first_transitions) / len(sampler.runs.seeds)
            if transitions > _ENOUGH_TRANSITIONS or operations > work.usual:
                sampler.budget = budget
                found = _judged(cells, found)
                has_spread = np.ptp(found.latest[:, :, COST], axis=1).max() > _ROUNDING
                is_sure = cells.loop.problem.grows and not has_spread
                if found.is_settled and (operations > work.least or is_sure):
                    break
                if not found.is_settled and not _goes_on(cells, work, found.length):
                    break
            found = _doubled(cells, found)
    kept = slice(cells.count)
    return found._replace(earlier=found.earlier[:, kept], latest=found.latest[:, kept])


def length_of_preculture(loop: ClosedLoop, stocks: Sequence[Stock], budget: Budget) -> Time:
    """Return how long the cells of some members take to settle in plain medium."""
    size = group_size(loop, _RUNS_OF_A_PRECULTURE)
    count = size * math.ceil(_RUNS_OF_A_PRECULTURE / size / len(stocks))
    sample = Sample.joined([stock.take(count) for stock in stocks])
    protocol = Protocol([NOTHING], [], [Stage(1, np.zeros(1, np.int64), is_paid=False)])
    cells = sampled_cells(loop, protocol, sample, budget.overtime(), reads_all=True, size=size)
    long_run = settle(cells, Work(0, _WORK_OF_A_PRECULTURE, 100 * _WORK_OF_A_PRECULTURE), budget)
    if not long_run.is_settled:
        raise LimitError(
            f"the simulated cells had not settled after a preculture of {long_run.length:.3g}",
            remedy=(
                f"Give the preculture a length, raise {option('time_limit')}, or use "
                f"{option('method', 'exact')}."
            ),
        )
    if cells.loop.compiled.draws:  # half of the steps are skipped
        return max(_FEWEST_STEPS_OF_A_PRECULTURE, 2 * round(long_run.length))
    return Fraction(long_run.length)


def _judged(cells: SampledCells, found: LongRun) -> LongRun:
    """Say whether the cost has settled, and so has each node that it depends on."""
    columns = [TERMINAL_COST if cells.loop.problem.objective.horizon else COST]
    for node, column in cells.loop.figures.levels.items():
        if node in cells.loop.nodes_that_matter:
            columns.append(column)
    is_steady = agree(found.earlier[:, :, columns], found.latest[:, :, columns])
    is_long = found.length >= _WAITS_TO_SEE * _longest_wait(cells)
    return found._replace(is_settled=is_steady and is_long)


def _doubled(cells: SampledCells, so_far: LongRun) -> LongRun:
    latest = cells.means_over(so_far.length)
    course = *so_far.course, (cells.experiment.time, latest[0].mean(axis=0))
    return LongRun(so_far.latest[:, : cells.count], latest, 2 * so_far.length, False, course=course)


def _goes_on(cells: SampledCells, work: Work, length: float) -> bool:
    """Tell whether runs that have not settled can go on. Make them fewer if that lets them."""
    sampler, wait = cells.sampler, _longest_wait(cells)
    while work.may_thin and cells.count >= 2 * _FEWEST_RUNS_KEPT:
        if cells.operations_for(max(length, _WAITS_TO_SETTLE * wait)) <= work.usual:
            break
        cells.thin(cells.count // 2)
    if sampler.operations + cells.operations_for(length) <= work.usual:
        return True
    needed = cells.operations_for(max(length, _WAITS_TO_SEE * wait))
    is_in_time = needed < _MOST_OPERATIONS_A_SECOND * sampler.budget.remaining
    return is_in_time and sampler.operations + needed <= work.most


def _longest_wait(cells: SampledCells) -> float:
    """Return the mean wait for the slowest move that matters, of those that a run can make now."""
    loop, draws = cells.loop, cells.loop.compiled.draws
    rate = cells.sampler.possible_rates()[loop.is_move_that_matters].min(initial=math.inf)
    if draws:
        rate = min(rate * draws.modes.min(), draws.noise or math.inf)
    return 1 / float(rate)


def _if_final(cells: SampledCells, found: LongRun) -> LongRun:
    """Take the means for ever of runs that are at rest, or that without chance close a cycle."""
    if not cells.may_end_for_good:
        return found
    means = cells.look()[0] if cells.is_at_rest else _means_of_cycles(cells, found.length)
    if means is None:
        return found
    return found._replace(earlier=means, latest=means, is_settled=True, is_final=True)


def _means_of_cycles(cells: SampledCells, length: float) -> Grid | None:
    """Advance each run until it is back in its state, or return None if one is not soon back."""
    unit = cells.shortest_stretch
    if not cells.loop.compiled.is_deterministic or length < 16 * unit:
        return None
    first = cells.states
    sums, laps = np.zeros(()), np.zeros((*first.shape[:2], 1))
    is_open = np.ones(laps.shape, np.bool_)
    for _ in range(min(_LONGEST_CYCLE, round(length / unit / 2))):
        sums = sums + cells.means_over(unit) * is_open
        laps += is_open
        is_open &= (cells.states != first).any(axis=2, keepdims=True)
        if not is_open.any():
            return sums / laps  # type: ignore[no-any-return]
    return None


def agree(earlier: Grid, later: Grid) -> bool:
    """Tell whether no figure of any arm has changed by more than sampling error explains.

    The more figures there are, the wider the margin for each but the first.
    """
    changes = later - earlier
    _, runs, figures = changes.shape
    allowed = np.full(figures, STANDARD_ERRORS + math.log10(figures))
    allowed[0] = STANDARD_ERRORS
    errors = changes.std(axis=1) / math.sqrt(max(1, runs - 1))
    rounding = 1e-3 * np.maximum(abs(earlier), abs(later)).max(axis=1)
    return bool((abs(changes.mean(axis=1)) <= allowed * errors + rounding).all())
