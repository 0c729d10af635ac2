"""The result of a screen."""

import math
from collections.abc import Mapping
from fractions import Fraction
from itertools import combinations
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from ..controller import Controller
from ..errors import ProblemError
from ..solving import solve
from .plan import Plan, Targets
from .rows import INFEASIBLE, OPTIMAL, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ScreenTable(pd.DataFrame):  # type: ignore[misc]
    """A DataFrame that remembers its problem, also when it is sliced or sorted."""

    _metadata: ClassVar[list[str]] = ["_plan"]
    _plan: Plan

    @property
    def _constructor(self) -> type["ScreenTable"]:
        return ScreenTable

    def controller(self, row: Any = 0, **options: Any) -> Controller:
        """Solve one row again, given by its index label or its targets. Options go to `solve`."""
        if isinstance(row, Integral) and row not in self.index:
            raise ProblemError(f"the table has no row {row}")
        targets = self.loc[row, "targets"] if isinstance(row, Integral) else row
        targets = [*map(self._plan.candidate, [targets] if isinstance(targets, str) else targets)]
        problem = self._plan.problem_with(tuple(n for n in self._plan.prices if n in targets))
        options.setdefault("time_limit", self._plan.time_limit)
        return solve(problem, **options)

    def plot_targets(self, top: int = 15) -> "Figure":
        """The best single targets, and what pairs gain over the better of their two members."""
        from ..display.screen_plot import plot_screen

        labels = {name: self._plan.label(name) for name in self._plan.prices}
        return plot_screen(
            dict(zip(self["targets"], self["average_cost"], strict=True)), labels, top
        )


def make_table(plan: Plan, rows: Mapping[Targets, Row], inferred: set[Targets]) -> ScreenTable:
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

    def exact(values: list[Fraction | None]) -> "pd.Series[Any]":
        return pd.Series(values, dtype=object)

    costs = [row.average_cost for row in ranked]
    table = ScreenTable(
        {
            "targets": pd.Series(order, dtype=object),
            "names": [" + ".join(map(plan.label, targets)) or "no candidate" for targets in order],
            "average_cost": exact(costs),
            "lower_bound": exact([row.lower_bound for row in ranked]),
            "optimal": [row.status == OPTIMAL for row in ranked],
            "transient_cost": exact([row.transient_cost for row in ranked]),
            "gain": exact(
                [None if c is None or untreated is None else untreated - c for c in costs]
            ),
            "constant_cost": exact([row.constant_cost for row in ranked]),
            "beats_subsets": [_beats_subsets(targets, rows) for targets in order],
            "inferred": [targets in inferred for targets in order],
            "status": [row.status for row in ranked],
            "message": [row.message for row in ranked],
        }
    )
    table._plan = plan
    return table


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
