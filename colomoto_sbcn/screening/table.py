"""A screen's rows, ranked and compared with one another."""

import math
from collections.abc import Mapping
from fractions import Fraction
from itertools import combinations
from typing import Any

from .plan import Plan, Targets
from .rows import INFEASIBLE, OPTIMAL, Row


def ranked_columns(
    plan: Plan, rows: Mapping[Targets, Row], inferred: set[Targets]
) -> dict[str, list[Any]]:
    untreated = rows[()].average_cost

    def rank(targets: Targets) -> tuple[Any, ...]:
        row = rows[targets]
        return (
            row.average_cost is None,
            row.average_cost or 0,
            len(targets),
            row.transient_cost or 0,
        )

    order = sorted(rows, key=rank)
    ranked = [rows[targets] for targets in order]

    costs = [row.average_cost for row in ranked]
    return {
        "targets": order,
        "names": [" + ".join(map(plan.label, targets)) or "no candidate" for targets in order],
        "average_cost": costs,
        "lower_bound": [row.lower_bound for row in ranked],
        "optimal": [row.status == OPTIMAL for row in ranked],
        "transient_cost": [row.transient_cost for row in ranked],
        "gain": ([None if c is None or untreated is None else untreated - c for c in costs]),
        "constant_cost": [row.constant_cost for row in ranked],
        "beats_subsets": [_beats_subsets(targets, rows) for targets in order],
        "inferred": [targets in inferred for targets in order],
        "status": [row.status for row in ranked],
        "message": [row.message for row in ranked],
    }


def _beats_subsets(targets: Targets, rows: Mapping[Targets, Row]) -> bool:
    """Only if that is proved. No set does worse than its subsets, so the largest ones decide."""

    def floor(row: Row) -> Fraction | float:
        if row.lower_bound is None:
            return math.inf if row.status == INFEASIBLE else -math.inf
        return row.lower_bound

    cost = rows[targets].average_cost
    if cost is None or not targets:
        return False
    return all(cost < floor(rows[subset]) for subset in combinations(targets, len(targets) - 1))
