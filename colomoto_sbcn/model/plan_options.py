"""Read and hold the options of `plan`, which say what schedules a lab can carry out."""

import json
import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from ..advice import either, option, setting
from ..errors import LimitError, ProblemError, errors_at, shorten
from .actions import ActionSpace
from .arguments import is_listing, items_of
from .cohort import Members, check_dosed_alike, check_treated_alike
from .network import Network, input_named
from .numbers import Time, read_count, read_time, read_weight, shown
from .objective import check_steps, count_intervals
from .problem import ControlProblem
from .schedule import (
    NOTHING,
    Dose,
    Dosing,
    Timetable,
    checked_dose,
    dosing_of,
    read_dose,
    require_schedules,
    target_refusal,
    timetable_of,
)
from .stating import counted

MAX_INTERVALS = 1000
MAX_DOSES = 20
_MOST_LENGTHS = 16
_USUAL_VIABILITY = Fraction(9, 10)
OPTION_KEYS = (
    "max_changes",
    "max_drugs",
    "max_time_on",
    "doses",
    "period",
    "worst",
    "spare",
    "min_viability",
)
PLAN_KEYS = (*OPTION_KEYS, "method", "seed", "time_limit", "memory_limit")
"""The keywords of `plan` that a problem file or a screen may give."""


@dataclass(frozen=True)
class PlanOptions:
    """Holds the grid of times, the doses on offer and the limits of a schedule."""

    interval: Time
    intervals: int
    repeats: bool
    doses: Mapping[str, tuple[Dose, ...]]
    """The doses above 0 of every input, from the lowest up."""
    max_changes: int | None
    max_drugs: int | None
    max_time_on: Mapping[str, Time]
    is_worst: bool = False
    """Whether a cohort is judged by its worst member, and not by the weighted mean."""
    spare: Members | None = None
    """The cells to spare, as problems whose cost is their count at the end."""
    min_viability: Fraction | None = None

    @property
    def spared(self) -> tuple[ControlProblem, ...]:
        """Return the problem of each kind of cell to spare."""
        return self.spare.problems if self.spare else ()

    @property
    def duration(self) -> Time:
        """Return the horizon, or the period."""
        return self.interval * self.intervals

    def as_keywords(self, inputs: Collection[str]) -> dict[str, Any]:
        """Return the options but `spare` as `plan` takes them, for only these inputs."""
        return {
            "max_changes": self.max_changes,
            "max_drugs": self.max_drugs,
            "max_time_on": {
                name: most for name, most in self.max_time_on.items() if name in inputs
            },
            "doses": {name: own for name, own in self.doses.items() if name in inputs},
            "period": self.duration if self.repeats else None,
            "worst": self.is_worst,
            "min_viability": self.min_viability,
        }

    def timetable(self, dosings: Collection[Dosing]) -> Timetable:
        """Return the schedule with one of `dosings` in each interval."""
        return timetable_of(((self.interval, dosing) for dosing in dosings), self.repeats)

    def by_interval(self, timetable: Timetable) -> tuple[Dosing, ...]:
        """Return the dosing of each interval of a schedule."""
        return tuple(d for time, d in timetable.phases for _ in range(time // self.interval))

    def constant(self, dosing: Dosing) -> Timetable:
        """Return the schedule that never changes from this dosing."""
        return timetable_of([(self.duration, dosing)], self.repeats)

    def single_stretches(self, dosings: Collection[Dosing]) -> list[Timetable]:
        """Under a budget, return the schedules that give one dosing from time 0 and then stop."""
        if self.repeats or all(most >= self.duration for most in self.max_time_on.values()):
            return []
        found = []
        for dosing in dosings:
            times = (self.max_time_on.get(name, math.inf) / dose for name, dose in dosing.doses)
            longest = int(min(self.duration, *times, math.inf) // self.interval)
            for count in range(longest, 0, -(1 + longest // _MOST_LENGTHS)):
                rest = (self.intervals - count) * self.interval
                found.append(timetable_of([(count * self.interval, dosing), (rest, NOTHING)]))
        return [schedule for schedule in dict.fromkeys(found) if self.allows(schedule)]

    def allows(self, timetable: Timetable) -> bool:
        """Tell whether a schedule keeps to the limits on changes, drugs and time on."""
        if self.max_changes is not None and timetable.changes > self.max_changes:
            return False
        if self.max_drugs is not None and len(timetable.drugs) > self.max_drugs:
            return False
        spent = dict.fromkeys(self.max_time_on, Fraction(0))
        for duration, dosing in timetable.phases if spent else ():
            spent |= {n: spent[n] + duration * dose for n, dose in dosing.doses if n in spent}
        return all(spent[name] <= most for name, most in self.max_time_on.items())

    def actions(self, offered: ActionSpace) -> ActionSpace:
        """Return the actions in which level k of an input stands for its k-th affordable dose."""
        counts = {name: len(self.affordable(name)) for name in offered.inputs}
        limits = [most for most in (offered.max_active, self.max_drugs) if most is not None]
        kept = offered.using([name for name, count in counts.items() if count])
        return replace(kept, max_levels=counts, max_active=min(limits, default=None))

    def affordable(self, name: str) -> list[Dose]:
        """Return the doses of an input that `max_time_on` allows for one interval."""
        most = self.max_time_on.get(name, math.inf)
        return [dose for dose in self.doses[name] if dose * self.interval <= most]

    def dosings(self, network: Network, offered: ActionSpace) -> list[Dosing]:
        """Return every dosing that a schedule may use, those with fewer inputs first."""
        doses = {name: self.affordable(name) for name in offered.inputs}
        return [
            dosing_of(
                {n: doses[n][k - 1] for n, k in active}, None if mode == network.modes[0] else mode
            )
            for active, mode in self.actions(offered).choices()
            if not (network.opposed_drugs and network.clash_among(dict(active)))
        ]


def read_plan_options(
    members: Members,
    max_changes: object = None,
    max_drugs: object = None,
    max_time_on: object = None,
    doses: object = None,
    period: object = None,
    worst: object = False,
    spare: Members | None = None,
    min_viability: object = None,
) -> PlanOptions:
    """Check the options against the problems, and return them with ids in place of names."""
    for member, problem in enumerate(members.problems):
        with members.errors_of(member):
            if problem.objective.target is not None:
                raise target_refusal(problem, "plan")
            require_schedules(problem, "plan")
    if not isinstance(worst, bool | np.bool_ | None):
        raise ProblemError(f"worst must be True or False, not {shorten(repr(worst))}")
    if worst and not members.is_cohort:
        asked = either(python="worst=True", command=option("worst"))
        raise ProblemError(
            f"{asked} picks the worst member of a cohort, and this is one problem. For the worst "
            "of several starts, give them as a set in initial."
        )
    problem = members.first
    network, intervals = problem.network, _intervals(problem, period)
    offered: dict[str, tuple[Dose, ...]] = {
        name: tuple(range(1, network.max_levels[name] + 1)) for name in network.inputs
    }
    written = _by_input(network, doses, "doses", is_boolean_only=True)
    for name, own in written.items():
        with errors_at("doses"):
            offered[name] = _read_doses(problem, name, own)
    given = {name: offered[name] for name in written}
    for member, own in enumerate(members.problems):
        with members.errors_of(member):
            _check_doses(own, given)
    spare = spare and _read_spare(spare, problem, given)
    return PlanOptions(
        interval=problem.objective.interval or 1,
        intervals=intervals,
        repeats=period is not None,
        doses=offered,
        max_changes=None if max_changes is None else read_count(max_changes, "max_changes"),
        max_drugs=None if max_drugs is None else read_count(max_drugs, "max_drugs"),
        max_time_on={
            name: read_time(most, "max_time_on", may_be_zero=True)
            for name, most in _by_input(network, max_time_on, "max_time_on").items()
        },
        is_worst=bool(worst),
        spare=spare,
        min_viability=read_viability(min_viability, spare),
    )


def _check_doses(problem: ControlProblem, given: Mapping[str, tuple[Dose, ...]]) -> None:
    """Refuse doses that a problem cannot take, and an input with an ec50 that is given none."""
    for name, own in problem.pharmacology.items():
        if own.ec50 and name not in given:
            label, doses = problem.network.labels[name], [float(own.ec50), float(10 * own.ec50)]
            example = setting("doses", {label: [json.loads(f"{dose:g}") for dose in doses]})
            where = either(python="", command=" in the table [plan]")
            raise ProblemError(
                f'"{label}" has an ec50, so doses must list the concentrations on offer, as in '
                f"{example}{where}"
            )
    with errors_at("doses"):
        for name, own_doses in given.items():
            for dose in own_doses:
                checked_dose(problem, name, dose)


def _read_spare(
    spare: Members, treated: ControlProblem, doses: Mapping[str, tuple[Dose, ...]]
) -> Members:
    """Check the cells to spare. Of their problems, only the count at the end matters."""
    if not treated.counts_cells:
        raise ProblemError(
            "spare keeps to a viability at the end, so the problem needs a horizon, and division "
            "or death"
        )
    problems = []
    for member, problem in enumerate(spare.problems):
        with errors_at("spare"), spare.errors_of(member):
            if not problem.grows:
                raise ProblemError("it has no division or death, so it has no viability")
            check_treated_alike(problem, treated, "the problem", ("preculture", "time_unit"))
            check_dosed_alike([("the problem", treated), ("the cells to spare", problem)])
            _check_doses(problem, doses)
            problems.append(counted(problem))
    return spare.with_problems(problems)


def read_viability(written: object, spare: Members | None) -> Fraction | None:
    """Read the least viability of any cells to spare."""
    if spare is None and written is not None:
        needed = either(python="spare", command="a table [spare]")
        raise ProblemError(
            f"min_viability needs {needed}: the problem of the cells that are to live"
        )
    if written is None:
        return _USUAL_VIABILITY if spare else None
    viability = None
    with suppress(ProblemError):
        viability = None if isinstance(written, bool) else read_weight(written, "")
    if viability is None or not 0 <= viability <= 1:
        raise ProblemError(
            f"min_viability must be a share from 0 to 1, such as 0.9, not {shown(written)}"
        )
    return viability


def _intervals(problem: ControlProblem, period: object) -> int:
    objective = problem.objective
    if period is not None and objective.is_total:
        raise ProblemError(
            f"period cannot be used with {objective.kind}: a repeating schedule is judged by its "
            "long-run average. Leave one of them out."
        )
    if period is None and objective.horizon is None:
        repeating = either(python="period=", command=option("period"))
        raise ProblemError(
            f"plan needs a horizon in the problem, or for a schedule that repeats, {repeating}. "
            f"For example, give the problem {setting('horizon', 20)} and {setting('interval', 5)}."
        )
    key, span = (
        ("horizon", objective.horizon)
        if objective.horizon
        else ("period", read_time(period, "period"))
    )
    check_steps(span, key, problem.dynamics)
    if (count := count_intervals(span, key, objective, problem.dynamics)) > MAX_INTERVALS:
        raise LimitError(
            f"the {key} has {count:,} intervals, above the limit of {MAX_INTERVALS:,} for plan",
            remedy="Use a longer interval.",
        )
    return count


def _by_input(
    network: Network, written: object, key: str, is_boolean_only: bool = False
) -> dict[str, Any]:
    """Read a dict by input, or one value that then applies to each."""
    if written is None:
        return {}
    if not isinstance(written, Mapping):
        inputs = (n for n in network.inputs if network.max_levels[n] == 1 or not is_boolean_only)
        return dict.fromkeys(inputs, written)
    with errors_at(key):
        return {input_named(network, name): value for name, value in written.items()}


def _read_doses(problem: ControlProblem, name: str, written: Any) -> tuple[Dose, ...]:
    is_list = is_listing(written) and not isinstance(written, str | bytes | Mapping)
    label = problem.network.labels[name]
    values = items_of(written, f'"{label}"') if is_list else [written]
    doses = sorted({checked_dose(problem, name, read_dose(value, label)) for value in values} - {0})
    if len(doses) > MAX_DOSES:
        raise LimitError(f'"{label}" has more than the limit of {MAX_DOSES} doses: offer fewer')
    return tuple(doses)
