"""Find the best schedule, and offer it as a `Plan`."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..analysis.baselines import Baselines, baselines_of_plan
from ..console import printable
from ..display import wording
from ..display.html import as_html
from ..display.json_report import ALTERNATIVE_COLUMNS, alternative_rows
from ..display.plan_report import plan_sheet, proof_text
from ..display.progress import Progress
from ..display.sheet import as_text
from ..engine.runtime.clock import CLOCK
from ..errors import SBCNError
from ..evaluation.outcome import Settings
from ..explicit.solution import read_method
from ..model.arguments import read_path
from ..model.numbers import read_count
from ..model.plan_options import read_plan_options
from ..model.schedule import with_units
from ..search.schedules.outcome import Planned
from ..solver import DEFAULT_SECONDS
from .calls import check_made_by, public, public_methods
from .cohort import Cohort, members_record, public_members, spare_record
from .limits import limited, read_memory_limit
from .outcome import Treated
from .problem import Problem
from .schedule import Schedule, public_schedule

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@public
def plan(
    problem: Problem | Cohort,
    *,
    max_changes: int | None = None,
    max_drugs: int | None = None,
    max_time_on: float | Mapping[str, float] | None = None,
    doses: Mapping[str, Iterable[float]] | Iterable[float] | None = None,
    period: float | None = None,
    worst: bool = False,
    spare: Problem | Cohort | None = None,
    min_viability: float | None = None,
    method: str = "auto",
    time_limit: float | None = DEFAULT_SECONDS,
    memory_limit: int | str | None = None,
    seed: int = 0,
    progress: Progress = None,
) -> "Plan":
    """Find the schedule of least cost, among those that change only at multiples of the interval.

    A schedule gives all cells the same doses, by the clock. Its cost is the mean over a
    distribution of starts, and the worst over a set.

    Parameters
    ----------
    problem
        It needs a `horizon`, unless `period` is given. In continuous time it needs an `interval`.
        A `Cohort` gets one schedule for all its members.
    max_changes
        How often the doses may differ from those before. 0 leaves the constant treatments.
    max_drugs
        How many different inputs may ever be used.
    max_time_on
        The most that dose times time may sum to: a dict by input, or one number for each.
    doses
        The doses on offer besides 0, as in ``{"AKT_off": [0.4, 1]}``, or one list for each Boolean
        input. By default a full dose, or every level.
    period
        The schedule repeats with this period, and its cost is the long-run average.
    worst
        Whether to judge a cohort by its worst member, and not by the weighted mean.
    spare
        Cells that get the same schedule and are to live, such as those of normal tissue. Both they
        and the problem need `division` or `death`.
    min_viability
        The least viability of `spare`, or of each of its members. By default 0.9.
    method
        ``"exact"`` lists the states, and ``"simulate"`` never does. ``"auto"`` is exact where that
        fits the limits.
    time_limit
        In seconds. At the limit or at Ctrl-C, the best schedule so far is returned.
    memory_limit
        In bytes, or as ``"4GB"``. By default, 70% of what is free.
    seed
        Of any simulation. Unless the time limit ends the search, a seed gives the same plan.
    progress
        Whether to show a bar, or a function that is given a dict several times a second.

    Raises
    ------
    InfeasibleError
        If it is proved that no schedule meets the constraints.
    LimitError
        If a limit is met before any schedule is found, or its simulated cells do not settle.

    Examples
    --------
    >>> from colomoto_sbcn import load
    >>> rules = {"Primed": "Primed", "Dead": "Dead | Primed & Toxin"}
    >>> net = load(rules, inputs=["Toxin"], activate=["Primed"])
    >>> problem = Problem(
    ...     net, initial=[], updating="asynchronous", max_active=1,
    ...     terminal_cost={"!Dead": 1}, interval=1, horizon=4,
    ... )
    >>> best = plan(problem, max_changes=1)
    >>> best
    <Plan: expected total cost 0.2523549 (optimal)>
    >>> best.schedule
    Schedule([(2, {'Primed_on': 1}), (2, {'Toxin': 1})])
    """
    with CLOCK.paused():
        from ..search.schedules.planning import find_plan

    members, seed, method = members_record(problem), read_count(seed, "seed"), read_method(method)
    limits = max_changes, max_drugs, max_time_on, doses, period, worst
    options = read_plan_options(members, *limits, spare_record(spare), min_viability)
    time_limit = DEFAULT_SECONDS if time_limit is None else time_limit
    with limited(time_limit, memory_limit, progress) as budget:
        settings = Settings(
            seed, method, time_limit=budget.seconds, memory_limit=read_memory_limit(memory_limit)
        )
        found = find_plan(members, options, settings, budget)
    return Plan(found.best, problem, found)


@public_methods
@dataclass(frozen=True, eq=False, repr=False)
class Plan(Treated):
    """Holds the best schedule that was found, with its cost and what is proved about it.

    Make one with `plan`, and print it for the protocol. Its `lower_bound` holds for every schedule
    within the options.

    Examples
    --------
    >>> from colomoto_sbcn import example, plan
    >>> best = plan(example("priming"))
    >>> best.optimal, best.baselines.best_constant, round(float(best.final["Dead"]), 2)
    (True, 1.0, 0.75)
    """

    problem: Problem | Cohort
    """The problem or the cohort that was planned for."""
    _plan: Planned

    def __post_init__(self) -> None:
        check_made_by("Plan", "plan", isinstance(self._plan, Planned))

    @property
    def schedule(self) -> Schedule:
        """Return the schedule. Of equal costs, it has the least dose, then the fewest changes."""
        assert self._result.schedule is not None
        return public_schedule(with_units(self._result.members.problems, self._result.schedule))

    @property
    def gap(self) -> Any:
        """Return the upper bound minus the lower bound."""
        return self._result.gap

    @property
    def optimal(self) -> bool:
        """Tell whether the cost is proved least within the options, to one part in a million."""
        return self._result.value.is_optimal

    @property
    def method(self) -> str:
        """Return ``"exact"``, ``"integrate"`` or ``"simulate"``, for how the schedule was found."""
        return self._result.solution.method

    @property
    def baselines(self) -> Baselines:
        """Return the costs of no treatment, and of the best constant one within the options."""
        return baselines_of_plan(self._plan)

    @property
    def spared_viability(self) -> float | None:
        """Return the viability of the cells to spare, or None. Of a cohort, it is the least."""
        spared = self._plan.spared
        return min(spared.viability_of_each).ratio if spared else None

    @property
    def alternatives(self) -> "DataFrame":
        """Return the best schedule found for each smaller number of drugs and of changes.

        A row has its ``changes``, ``drugs`` and ``cost``, its ``loss`` beside this plan, the
        ``standard_error`` of that loss, whether it is proved ``optimal`` under its ``limit``, and
        the ``schedule``.
        """
        from .tables import TextTable

        rows = alternative_rows(self._plan)
        for row in rows:
            timetable = with_units(self._result.members.problems, row["schedule"])
            row["schedule"] = public_schedule(timetable)
            row["cost"], row["loss"] = float(row["cost"]), float(row["loss"])
        return TextTable(rows, columns=ALTERNATIVE_COLUMNS)

    def plot(self, nodes: Iterable[str] = (), duration: float | None = None) -> "Figure":
        """Draw the doses over time, and the cells beside untreated and constantly treated ones.

        With growth, it has the counts on a log scale, of each clone and of the cells to spare. For
        any other cohort it is a waterfall of the members' gains, unless an argument is given.

        Parameters
        ----------
        nodes
            One panel is drawn for each. By default there is one for each term of the cost.
        duration
            By default, until the end of the washout or until the cells settle.

        Examples
        --------
        >>> from colomoto_sbcn import example, plan
        >>> best = plan(example("priming"))
        >>> best.plot().savefig("schedule.pdf")
        """
        from ..display.schedule_plot import plot_schedule

        plan, problem = self._plan, self._result.problem
        shown, duration = self._plot_options(nodes, duration)
        waterfall = self._waterfall(shown, duration)
        if waterfall:
            return waterfall
        constant = None if plan.constant is plan.untreated else plan.constant
        cost, proof = wording.rough_cost(self._result), proof_text(self._result)
        title = f"{wording.cost_name(problem)} {cost} ({proof})"
        if plan.options.is_worst:
            title += " in the worst member. The curves are of all."
        return plot_schedule(
            self._result, constant, plan.untreated, title, shown, duration, plan.spared
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan to a file.

        Parameters
        ----------
        path
            A ``.json`` holds everything, and a ``.csv`` the schedule.

        Examples
        --------
        >>> from colomoto_sbcn import example, plan
        >>> best = plan(example("priming"))
        >>> best.save("schedule.csv")
        """
        from ..storage.plan import plan_to_json
        from ..writers.files import write_atomically

        path = read_path(path)
        if _suffix_to_save(path) == ".csv":
            self.schedule.save(path)
        else:
            write_atomically(path, plan_to_json(self._plan))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Plan":
        """Read a plan that was saved as ``.json``. It needs no other file.

        Parameters
        ----------
        path
            The file.

        Examples
        --------
        >>> from colomoto_sbcn import example, plan
        >>> best = plan(example("priming"))
        >>> best.save("plan.json")
        >>> Plan.load("plan.json").schedule == best.schedule
        True
        """
        from ..storage.plan import read_plan

        found = read_plan(read_path(path))
        return Plan(found.best, public_members(found.best.members), found)

    def __repr__(self) -> str:
        result = self._result
        cost = (
            wording.cost_text(result) if self.standard_error else wording.brief(result.value.cost)
        )
        return f"<Plan: {wording.cost_name(result.problem).lower()} {cost} ({proof_text(result)})>"

    def __str__(self) -> str:
        return printable(as_text(plan_sheet(self._plan)))

    def _repr_html_(self) -> str:
        return as_html(plan_sheet(self._plan))


def _suffix_to_save(path: str) -> str:
    """Return the suffix of a path that a plan can be saved to, and refuse any other."""
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".json"):
        raise SBCNError(f"{path}: a plan is saved as .json, or its schedule as .csv")
    return suffix


def plan_record(plan: Plan) -> Planned:
    """Return the record behind a public plan."""
    return plan._plan  # noqa: SLF001
