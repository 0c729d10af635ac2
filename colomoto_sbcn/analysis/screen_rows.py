"""Hold the rows of a screen, and compare them with one another.

A row's cost is that of its worst feasible start, so two costs compare only if their starts are the
same. A set serves every start that its subsets serve, so between those it is enough to count.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

from ..explicit.solution import Cost, difference, rounded
from ..model.schedule import Timetable

Targets = tuple[str, ...]

OPTIMAL = "optimal"
NOT_PROVED = "not proved"
INFEASIBLE = "infeasible"
LIMIT = "limit"
FAILED = "failed"

_STANDARD_ERRORS = 3


class Row(NamedTuple):
    """Holds what a screen has found for one set of targets."""

    status: str
    cost: Cost | None = None
    """The cost under the problem's objective."""
    lower_bound: Cost | None = None
    transient_cost: Cost | None = None
    constant_cost: Cost | None = None
    """The cost of the best constant treatment."""
    message: str = ""
    infeasible_states: int | None = None
    """The number of initial states that no controller serves. The costs are those of the others."""
    upper_bound: Cost | None = None
    standard_error: float = 0.0
    held_cost: Cost | None = None
    """The cost when all of the targets are constantly on."""
    is_simulated: bool = False
    """Whether `constant_cost` or `held_cost` is an estimate."""
    schedule: Timetable | None = None
    """The best schedule, if the row was found by `plan`."""
    has_met_memory_limit: bool = False
    cells: float | None = None
    viability: float | None = None
    held_error: float | None = 0.0
    """The standard error of `held_cost`, or None if that is not known."""
    unit: float = 1.0
    """The `cost_unit` of the problem."""

    @property
    def is_proved(self) -> bool:
        """Tell whether the row is proved optimal or proved infeasible."""
        return self.status in (OPTIMAL, INFEASIBLE)


class Excess(NamedTuple):
    """Holds what a set that is held throughout gains over the best of its largest subsets."""

    excess: float = math.nan
    error: float = math.nan
    is_simulated: bool = False


def hsa_excess(targets: Targets, rows: Mapping[Targets, Row]) -> Excess:
    """Return the excess over the highest single agent, or for more drugs over any with one fewer.

    It is NaN for fewer than two drugs, and where a `held_cost` is not known. A subset that may not
    be held is passed over.
    """
    if len(targets) < 2:
        return Excess()
    row = rows[targets]
    subsets = [rows[subset] for subset in combinations(targets, len(targets) - 1)]
    costs = [subset.held_cost for subset in subsets if subset.held_cost is not None]
    if row.held_cost is None or not costs or any(map(_has_unknown_held_cost, subsets)):
        return Excess()
    best = next(subset for subset in subsets if subset.held_cost == min(costs))
    excess = float(difference(min(costs), row.held_cost, row.unit))
    error = math.nan
    if row.held_error is not None and best.held_error is not None:
        error = math.hypot(row.held_error, best.held_error)
    return Excess(excess, error, row.is_simulated or best.is_simulated)


def _has_unknown_held_cost(row: Row) -> bool:
    return row.held_cost is None and (row.status in (LIMIT, FAILED) or row.held_error is None)


def best_of_held(own: Row, subsets: Sequence[Row]) -> Row:
    """Return the row of a set, from the row of holding it all and those of its largest subsets.

    A further drug is kept only if it clearly helps, so that noise does not pass for a gain.
    """
    if own.status in (LIMIT, FAILED) or not subsets:
        return own
    rivals = [*subsets, own]
    is_proved = all(row.is_proved for row in rivals)
    best = min(subsets, key=lambda row: math.inf if row.cost is None else row.cost)
    if best.cost is None or _is_clearly_better(own, best):
        best = own
    if best.cost is None:
        return own if is_proved else own._replace(status=LIMIT, message="a subset has no answer")
    bounds = [row.lower_bound for row in rivals if row.status != INFEASIBLE]
    notes = [note for note in best.message.split("; ") if not note.startswith("held_cost")]
    notes += [note for note in own.message.split("; ") if note.startswith("held_cost")]
    return best._replace(
        status=OPTIMAL if is_proved else NOT_PROVED,
        lower_bound=min(-math.inf if bound is None else bound for bound in bounds),
        message="; ".join(filter(None, notes)),
        held_cost=own.held_cost,
        held_error=own.held_error,
        is_simulated=any(row.is_simulated for row in rivals),
    )


def _is_clearly_better(row: Row, other: Row) -> bool:
    if row.cost is None or other.cost is None:
        return False
    error = math.hypot(row.standard_error, other.standard_error)
    return difference(other.cost, row.cost, row.unit) > _STANDARD_ERRORS * error


def gain_over(untreated: Row, row: Row) -> Cost | None:
    """Return what `row` saves, or None unless both have a cost from the same starts."""
    if untreated.cost is None or row.cost is None:
        return None
    same_starts = row.infeasible_states == untreated.infeasible_states
    return difference(untreated.cost, row.cost, row.unit) if same_starts else None


def beats_subsets(targets: Targets, rows: Mapping[Targets, Row]) -> bool:
    """Tell whether a set is proved better than its subsets, of which the largest decide."""
    row = rows[targets]
    if row.cost is None or not targets:
        return False

    def is_beaten(subset: Row) -> bool:
        if subset.lower_bound is None:
            return subset.status == INFEASIBLE
        ours = (row.infeasible_states, row.upper_bound)
        return ours < (subset.infeasible_states, subset.lower_bound)

    return all(is_beaten(rows[subset]) for subset in combinations(targets, len(targets) - 1))


def unused_targets(rows: Mapping[Targets, Row]) -> dict[Targets, Targets]:
    """Return the members of each set that its best treatment leaves out.

    A schedule shows them. Feedback does not need a member if the set without it does as well. Each
    set must come after its subsets.
    """
    used: dict[Targets, Targets] = {}
    for targets, row in rows.items():
        used[targets] = targets
        if row.schedule:
            used[targets] = tuple(name for name in targets if name in row.schedule.drugs)
        elif row.cost is not None and targets:
            subsets = (
                s for s in combinations(targets, len(targets) - 1) if rows[s].cost is not None
            )
            as_good = [used[subset] for subset in subsets if merit(rows[subset]) <= merit(row)]
            used[targets] = min(as_good, key=len, default=targets)
    return {targets: tuple(n for n in targets if n not in used[targets]) for targets in rows}


def merit(row: Row) -> tuple[Any, ...]:
    """Return what a row with a cost is ranked by: infeasible starts, cost and transient cost."""
    assert row.cost is not None
    transient = math.inf if row.transient_cost is None else rounded(row.transient_cost)
    return row.infeasible_states, rounded(row.cost, row.unit), transient
