"""The result of a screen."""

from collections.abc import Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from ..errors import ProblemError
from ..screening.plan import Plan
from .controller import Controller
from .problem import public_problem
from .solve import solve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FLAGS_AND_TEXTS = ("names", "optimal", "beats_subsets", "inferred", "status", "message")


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
        return solve(public_problem(problem), **options)

    def plot_targets(self, top: int = 15) -> "Figure":
        """The best single targets, and what pairs gain over the better of their two members."""
        from ..display.screen_plot import plot_screen

        labels = {name: self._plan.label(name) for name in self._plan.prices}
        return plot_screen(
            dict(zip(self["targets"], self["average_cost"], strict=True)), labels, top
        )


def screen_table(plan: Plan, columns: Mapping[str, list[Any]]) -> ScreenTable:
    table = ScreenTable(
        {
            name: values if name in _FLAGS_AND_TEXTS else pd.Series(values, dtype=object)
            for name, values in columns.items()
        }
    )
    table._plan = plan  # noqa: SLF001
    return table
