"""Bound the growth rate of cells under dosings that repeat: the limit of log(cells) over time."""

import math
from collections.abc import Sequence

import numpy as np

from ...engine.arrays import Floats, Grid
from ...engine.mdp.perron import MOST_DENSE_STATES, Advance, log_radii, log_radius
from ...engine.mdp.transient import Span
from ...errors import LimitError
from ...model.culture import LEAST_COUNT, too_many_cells
from ..treatment import Stage
from .living import GrowingMember
from .population import Population
from .stages import Stages
from .states import INFEASIBLE

EXTINCT = -INFEASIBLE
"""Stands for the rate of minus infinity, of a dish in which every cell dies within some steps."""

_PRECISION = 1e-8
_ENTRIES_AT_ONCE = 1 << 20


def growth_rates(
    periods: Stages, of_interest: float = math.inf, first: Floats | None = None
) -> tuple[Floats, Floats]:
    """Bound each arm's growth rate plus its mean price, which in a cohort is the highest of any.

    Above what is `of_interest`, the bounds may be far apart. They are `INFEASIBLE` where a
    constraint may be broken. One member's cells may begin as `first`, and not at its starts.
    """
    lower, upper = np.full((2, len(periods.dosings)), EXTINCT)
    for member in periods.population.members:
        assert isinstance(member, GrowingMember)
        own = Stages(Population([member]), periods.stages)
        cells = member.all_starts() if first is None else first
        fails = (own.fails()[:, :-1] & (cells > 0)).any(axis=1)
        lower[fails] = upper[fails] = INFEASIBLE
        rows = np.flatnonzero(~fails & (lower <= of_interest))
        upper[lower > of_interest] = INFEASIBLE
        size = 1 + _ENTRIES_AT_ONCE // member.states**2
        for some in np.split(rows, range(size, len(rows), size)) if len(rows) else ():
            low, high = _rates_of(member, own.rows(some), cells, of_interest)
            lower[some], upper[some] = np.maximum(lower[some], low), np.maximum(upper[some], high)
    return lower, upper


def _rates_of(
    member: GrowingMember, periods: Stages, cells: Floats, of_interest: float
) -> tuple[Floats, Floats]:
    stages, budget = shortened(member, periods.stages), member.chains.budget
    time = float(sum(stage.duration for stage in stages))
    prices = np.zeros(len(periods.dosings))
    for stage in stages:
        duration = float(stage.duration)
        prices += member.mean_prices(stage.arms, duration) * duration / time
    if member.states <= MOST_DENSE_STATES:
        matrices, most = _matrices(member, stages), (of_interest - prices) * time
        lower, upper = log_radii(matrices, cells > 0, _PRECISION * time, most, budget)
    else:
        arms = (advance_of(member, stages, arm) for arm in range(len(prices)))
        lower, upper = np.array([log_radius(a, cells, _PRECISION * time, budget) for a in arms]).T
    error = member.relative_error_of([Span(float(stage.duration)) for stage in stages])
    lower, upper = (lower - error) / time + prices, (upper + error) / time + prices
    return np.maximum(lower, EXTINCT), np.maximum(upper, EXTINCT)


def shortened(member: GrowingMember, stages: Sequence[Stage]) -> list[Stage]:
    """Return the stages of a period. One that never changes may have any length."""
    is_constant = all((stage.arms == stages[0].arms).all() for stage in stages)
    if is_constant and not member.chains.is_sampled(member.actions[stages[0].arms[0]][0]):
        return [stages[0]._replace(duration=member.usual_span.duration)]  # type: ignore[arg-type]
    return list(stages)


def advance_of(member: GrowingMember, stages: Sequence[Stage], arm: int = 0) -> Advance:
    """Return the function that advances numbers of cells by one arm's period."""

    def advance(counts: Grid) -> Grid:
        has_cells = counts.any()
        for stage in stages:
            [action] = member.actions[stage.arms[arm]]
            counts = member.chains.transient(action).forward(counts, Span(float(stage.duration)))
        if has_cells:
            _check_range(member, counts[np.newaxis])
        return counts

    return advance


def _matrices(member: GrowingMember, stages: list[Stage]) -> Floats:
    """Return the dense matrix of each arm's period."""
    matrices = np.eye(member.states)
    for stage in stages:
        dosings, places = np.unique(stage.arms, return_inverse=True)
        alone = [stage._replace(arms=dosings)]
        each = [
            advance_of(member, alone, arm)(np.eye(member.states)) for arm in range(len(dosings))
        ]
        with np.errstate(over="ignore"):
            matrices = matrices @ np.array(each)[places]
        _check_range(member, matrices)
    return matrices


def _check_range(member: GrowingMember, matrices: Floats) -> None:
    """Refuse a period that takes the cells past what floats hold. Only in steps can all die."""
    most = matrices.max(axis=(1, 2))
    if most.max() > member.most_count:
        raise too_many_cells("period", member.most_count)
    if member.chains.is_continuous and most.min() < LEAST_COUNT:
        raise LimitError(
            f"in one period the count falls below the limit of {LEAST_COUNT:g}",
            remedy="Use a shorter period.",
        )
