"""Offer the result of a screen as a pandas table."""

from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from ..analysis.screen_rows import Targets, hsa_excess
from ..errors import ProblemError, shorten
from ..model.arguments import is_listing, is_whole, items_of
from ..model.plan_options import PLAN_KEYS
from ..model.schedule import with_units
from ..screening.screen import Screen, ranked_columns
from .calls import public_methods, stray_keyword
from .cohort import public_members
from .plan import Plan, plan
from .problem import public_problem
from .schedule import public_schedule
from .solve import Controller, solve
from .tables import TextTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = (
    "average_cost",
    "lower_bound",
    "transient_cost",
    "gain",
    "constant_cost",
    "infeasible_states",
    "upper_bound",
    "held_cost",
    "total_cost",
)


@public_methods
class ScreenTable(TextTable):
    """Holds the rows of a screen, as a DataFrame that remembers its problem.

    It still does so after it is sliced, sorted or joined.

    Examples
    --------
    >>> from colomoto_sbcn import Problem, load, screen
    >>> problem = Problem(load({"A": "1", "B": "A"}), initial=[], cost={"B": 10}, horizon=4)
    >>> table = screen(problem, inhibit=["A"])
    >>> list(table["names"])
    ['A_off', 'no candidate']
    """

    _metadata: ClassVar[list[str]] = ["_screen"]
    _screen: Screen | None = None

    @property
    def _constructor(self) -> type["ScreenTable"]:
        return ScreenTable

    def __finalize__(self, other: Any, method: str | None = None, **options: Any) -> "ScreenTable":
        """Keep the screen through a merge or a concatenation, if only one screen is involved."""
        super().__finalize__(other, method, **options)
        if method in ("merge", "concat"):
            tables = [part for part in _parts_of(other) if isinstance(part, ScreenTable)]
            screens = [table._screen for table in tables]  # noqa: SLF001
            tokens = {screen and screen.spec.token for screen in screens}
            self._screen = screens[0] if len(tokens) == 1 else None
        return self

    def controller(self, row: Any = 0, **options: Any) -> Controller:
        """Solve one row again, and return its controller.

        Parameters
        ----------
        row
            An index label, or a set of targets.
        **options
            They go to `solve`.

        Examples
        --------
        >>> from colomoto_sbcn import Problem, load, screen
        >>> problem = Problem(load({"A": "1", "B": "A"}), initial=[], cost={"B": 10}, horizon=4)
        >>> table = screen(problem, inhibit=["A"])
        >>> table.controller(["A_off"]).total_cost
        Fraction(0, 1)
        """
        spec = self._known_screen().spec
        if spec.planning:
            raise ProblemError("this screen has schedules, and no controllers. Use plan(row).")
        options.setdefault("time_limit", spec.time_limit)
        return solve(public_problem(spec.problem_with(self._set_of(row))), **options)

    def plan(self, row: Any = 0, **options: Any) -> Plan:
        """Plan one row again, and return the whole plan.

        Parameters
        ----------
        row
            An index label, or a set of targets.
        **options
            They go to `plan`, in place of those of the screen.

        Examples
        --------
        >>> from colomoto_sbcn import Problem, load, screen
        >>> problem = Problem(load({"A": "1", "B": "A"}), initial=[], cost={"B": 10}, horizon=4)
        >>> screen(problem, inhibit=["A"], plan={}).plan(0).schedule
        Schedule([(2, {'A_off': 1}), (2, {})])
        """
        spec = self._known_screen().spec
        if strays := [key for key in options if key not in (*PLAN_KEYS, "progress")]:
            raise stray_keyword("ScreenTable.plan", strays[0], PLAN_KEYS)
        if spec.planning is None:
            raise ProblemError(
                "this screen had no plan=, so it has controllers. Use controller(row)."
            )
        targets = self._set_of(row)
        members = spec.members_with(targets)
        (_, _, method, seed, memory) = spec.planning
        keys = spec.options_for(targets).as_keywords(members.first.network.inputs)
        keys |= {"method": method, "seed": seed, "memory_limit": memory}
        keys["time_limit"] = spec.time_limit
        spare = spec.spare_with(targets)
        keys["spare"] = spare and public_members(spare)
        return plan(public_members(members), **keys | options)

    def _set_of(self, row: Any) -> Targets:
        """Read an index label or a list of targets, and return those in the candidates' order."""
        spec = self._known_screen().spec
        targets = self._targets_at(row) if is_whole(row) else row
        if not is_listing(targets):
            raise ProblemError(
                f"row must be an index label or a list of targets, not {shorten(repr(row))}"
            )
        names = [targets] if isinstance(targets, str) else items_of(targets, "row")
        targets = [*map(spec.candidate, names)]
        return tuple(name for name in spec.prices if name in targets)

    def to_floats(self) -> "ScreenTable":
        """Return a copy with floats for fractions and NaN for None.

        Plots and methods such as ``nsmallest`` need that.

        Examples
        --------
        >>> from colomoto_sbcn import Problem, load, screen
        >>> problem = Problem(load({"A": "1", "B": "A"}), initial=[], cost={"B": 10}, horizon=4)
        >>> table = screen(problem, inhibit=["A"])
        >>> table.to_floats().nlargest(1, "gain")["gain"].item()
        20.0
        """
        return self.astype({name: float for name in _FIGURES if name in self.columns})  # type: ignore[no-any-return]

    def plot_targets(self, top: int | None = None) -> "Figure":
        """Draw what single targets gain, their transient costs in a tie, and pairs' synergy.

        A pair's synergy is shown at its best use below the diagonal, and with both held on above
        it, where antagonism is negative. What is not proved is marked, and what is left out is
        counted. A panel that was screened with `plan` shows each pair's ``hsa_excess`` instead.

        Parameters
        ----------
        top
            How many targets to show: by default 15, or 30 of a panel. More are
            shown to keep a tie whole.

        Examples
        --------
        >>> from colomoto_sbcn import Problem, load, screen
        >>> problem = Problem(load({"A": "1", "B": "A"}), initial=[], cost={"B": 10}, horizon=4)
        >>> table = screen(problem, inhibit=["A"])
        >>> table.plot_targets().savefig("targets.pdf")
        """
        from ..display.screen_plot import plot_screen

        spec, rows, _ = self._known_screen()
        if top is None:
            top = 30 if spec.drugs else 15
        if not is_whole(top) or top < 1:
            raise ProblemError(f"top must be a whole number, 1 or more, not {shorten(repr(top))}")
        shown = [targets for targets in self._column("targets") if isinstance(targets, tuple)]
        outcomes = {
            targets: row._replace(held_cost=spec.with_prices(row.held_cost, targets, sign=-1))
            for targets in [(), *shown]
            if (row := rows.get(targets))
        }
        excesses = None
        if spec.drugs and spec.planning:
            pairs: list[Targets] = [targets for targets in outcomes if len(targets) == 2]
            excesses = {pair: hsa_excess(pair, rows) for pair in pairs}
        labels = {name: spec.label(name) for name in spec.prices}
        return plot_screen(outcomes, labels, top, excesses)

    def _known_screen(self) -> Screen:
        if self._screen is None:
            raise ProblemError(
                "this table does not come from one screen, so its problem is not known. Ask the "
                "table that screen() returned, as in table.controller(targets)."
            )
        return self._screen

    def _column(self, name: str) -> "pd.Series[Any]":
        if list(self.columns).count(name) != 1:
            raise ProblemError(f'the table needs one column "{name}", as screen() returned it')
        return self[name]

    def _targets_at(self, row: Any) -> Any:
        """Return the targets of the row with this index label."""
        sets = self._column("targets")
        found = {
            tuple(t) if isinstance(t, list) else t for label, t in sets.items() if label == row
        }
        if len(found) > 1:
            raise ProblemError(f"the table has several rows {row}: give the targets instead")
        if not found or not isinstance(targets := found.pop(), tuple | str):
            raise ProblemError(f"the table has no row {row} with targets")
        return targets


def _parts_of(operation: Any) -> list[Any]:
    """Return the tables that pandas has merged or concatenated.

    Its releases keep them under different names.
    """
    for name in ("input_objs", "objs"):
        if hasattr(operation, name):
            return list(getattr(operation, name))
    return [getattr(operation, side, None) for side in ("left", "right")]


def screen_record(table: ScreenTable) -> Screen:
    """Return the screen behind a public table."""
    return table._known_screen()  # noqa: SLF001


def screen_table(screen: Screen) -> ScreenTable:
    """Wrap a screen as a public table, with the best row first."""
    columns = ranked_columns(screen)
    if "schedule" in columns:
        assert screen.spec.planning is not None
        problems = screen.spec.planning.members.problems
        columns["schedule"] = [
            own and public_schedule(with_units(problems, own)) for own in columns["schedule"]
        ]
    table = ScreenTable(
        {
            name: pd.Series(values, dtype=object) if name in ("targets", *_FIGURES) else values
            for name, values in columns.items()
        }
    )
    table._screen = screen  # noqa: SLF001
    return table
