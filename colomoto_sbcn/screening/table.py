"""A screen's rows, ranked and compared with one another.

A row's cost is that of its worst feasible start, so two costs compare only if their starts are the
same. A set serves every start that its subsets serve, so between those it is enough to count.
"""

import math
from collections.abc import Mapping
from itertools import combinations
from typing import Any

from ..solver.chance.solution import Cost, rounded
from .plan import Targets
from .rows import INFEASIBLE, OPTIMAL, Row
from .screen import Screen


def ranked_columns(screen: Screen) -> dict[str, list[Any]]:
    plan, rows, inferred = screen

    def rank(targets: Targets) -> tuple[Any, ...]:
        row = rows[targets]
        if row.cost is None:
            return True, len(targets)
        transient = math.inf if row.transient_cost is None else rounded(row.transient_cost)
        return False, row.infeasible_states, rounded(row.cost), transient, len(targets)

    order = sorted(rows, key=rank)
    ranked, is_total = [rows[targets] for targets in order], plan.problem.objective.is_total
    return {
        "targets": order,
        "names": [" + ".join(map(plan.label, targets)) or "no candidate" for targets in order],
        "average_cost": [None if is_total else row.cost for row in ranked],
        "lower_bound": [row.lower_bound for row in ranked],
        "optimal": [row.status == OPTIMAL for row in ranked],
        "transient_cost": [row.transient_cost for row in ranked],
        "gain": [_gain(rows[()], row) for row in ranked],
        "constant_cost": [row.constant_cost for row in ranked],
        "beats_subsets": [_beats_subsets(targets, rows) for targets in order],
        "inferred": [targets in inferred for targets in order],
        "status": [row.status for row in ranked],
        "message": [row.message for row in ranked],
        "infeasible_states": [row.infeasible_states for row in ranked],
        "upper_bound": [row.upper_bound for row in ranked],
        "standard_error": [row.standard_error for row in ranked],
        "held_cost": [row.held_cost for row in ranked],
        **({"total_cost": [row.cost for row in ranked]} if is_total else {}),
    }


def _gain(untreated: Row, row: Row) -> Cost | None:
    if untreated.cost is None or row.cost is None:
        return None
    same_starts = row.infeasible_states == untreated.infeasible_states
    return rounded(untreated.cost - row.cost) if same_starts else None


def _beats_subsets(targets: Targets, rows: Mapping[Targets, Row]) -> bool:
    """Only if that is proved. No set does worse than its subsets, so the largest ones decide."""
    row = rows[targets]
    if row.cost is None or not targets:
        return False

    def is_beaten(subset: Row) -> bool:
        if subset.lower_bound is None:
            return subset.status == INFEASIBLE
        ours = (row.infeasible_states, row.upper_bound)
        return ours < (subset.infeasible_states, subset.lower_bound)

    return all(is_beaten(rows[subset]) for subset in combinations(targets, len(targets) - 1))
