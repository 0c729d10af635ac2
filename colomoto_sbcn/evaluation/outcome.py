"""Hold what a treatment does to a cohort: to each member, and to all in the mean or at worst.

A problem is a cohort of one. Levels are weighted means, of the nodes that all members have.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..advice import option
from ..engine.arrays import Floats, Longs
from ..engine.budget import Budget
from ..errors import LimitError, ProblemError
from ..experiment.sampled.closed_loop import AlikeProblems
from ..experiment.sampled.simulation import RUNS, Effort
from ..experiment.treatment import Treatment, constant_dosing
from ..explicit.solution import (
    EXACT,
    INTEGRATE,
    OPTIMALITY_GAP,
    SIMULATE,
    Cost,
    Estimate,
    Fate,
    Phenotype,
    Readings,
    Solution,
    Value,
    difference,
    to_digits,
)
from ..model.cohort import Members
from ..model.schedule import NOTHING, Timetable, held_for_ever
from .answer import Answer, on_demand
from .batches import Assessment, batches_of, share_of_one
from .member import MemberOutcome
from .worst import costliest

GAINS, HARMED, UNCHANGED, UNCLEAR = "gains", "harmed", "unchanged", "unclear"
STANDARD_ERRORS = 3
"""How far from 0 a simulated gain must be to count. Among hundreds, 2 would make false alarms."""

_RUNS_OF_A_COHORT, _FEWEST_RUNS = 1 << 19, 256
_MOST_MEMBERS_KEPT = 16
_RUNS_OF_THE_WORST = 4
"""As a multiple of each member's runs."""

T = TypeVar("T")


def usual_runs(members: Members) -> int:
    """Return how many runs each member gets by default: fewer in a large cohort."""
    return min(RUNS, max(_FEWEST_RUNS, _RUNS_OF_A_COHORT // len(members)))


def seed_of(seed: int, *streams: int) -> int:
    """Return the seed of a stream of random numbers that is independent of all others."""
    return int(np.random.SeedSequence([seed, *streams]).generate_state(1, np.uint64)[0])


class Settings(NamedTuple):
    """Says how treatments are evaluated."""

    seed: int = 0
    method: str = "auto"
    effort: Effort = Effort(goes_on=True)
    time_limit: float | None = None
    memory_limit: int | None = None
    all_nodes: bool = True
    """Whether simulated cells have the nodes that the cost does not depend on."""


class MemberRow(NamedTuple):
    """Holds what a treatment does to one member. The fields are the public columns."""

    cost: Cost
    standard_error: float
    untreated: Cost
    gain: Cost
    gain_error: float
    effect: str
    violation: float
    exact: bool
    weight: float


class Ratio(NamedTuple):
    """Holds one count over another."""

    ratio: float
    standard_error: float


class Worst(NamedTuple):
    """Names the member with the highest cost, and gives a figure for it that is not biased."""

    member: int
    cost: Cost
    standard_error: float


class Outcome(Answer):
    """Holds a treatment of each member: one schedule for all, or a law for each.

    What is not known yet is worked out when it is asked for, within the limits of the `settings`.
    """

    def __init__(
        self, members: Members, treatments: Timetable | Sequence[Treatment], settings: Settings
    ) -> None:
        self.members = members
        self.problem = members.first
        self.settings = settings
        self.time_limit, self.memory_limit = settings.time_limit, settings.memory_limit
        self.outdated = None
        self.failures = {}
        if isinstance(treatments, Timetable):
            treatments = [treatments] * len(members)
        self.schedule = treatments[0] if isinstance(treatments[0], Timetable) else None
        self.each = [
            MemberOutcome(problem, treatment, settings.seed, settings.method, settings.effort)
            for problem, treatment in zip(members.problems, treatments, strict=True)
        ]
        runs = settings.effort.runs if settings.method == SIMULATE else None
        self._batches = batches_of(members, runs)
        for batch in self._batches:
            alike = AlikeProblems([members.problems[m] for m in batch], settings.all_nodes)
            for member in batch:
                self.each[member].alike = alike
                if members.is_cohort:
                    self.each[member].seed = seed_of(settings.seed, member)

    def beside(self, schedule: Timetable) -> "Outcome":
        """Return the outcome of another schedule on the same cells, which is not assessed yet."""
        other = Outcome(self.members, schedule, self.settings)
        for own, theirs in zip(self.each, other.each, strict=True):
            theirs.alike = own.alike
        return other

    @cached_property
    def untreated(self) -> "Outcome":
        """Return the outcome of no treatment."""
        if self.schedule and constant_dosing(self.problem, self.schedule) == NOTHING:
            return self
        return self.beside(held_for_ever(NOTHING))

    def take(self, solution: Solution) -> "Outcome":
        """Take the cost that a search has found or a file has stored, and return the outcome."""
        self.solution = solution
        if not self.members.is_cohort:
            self.each[0].solution = solution
        return self

    def assess(
        self, budget: Budget, others: Sequence["Outcome"] = (), executor: Any = None
    ) -> None:
        """Find each member's cost under this treatment and `others`, where that is still to do."""
        outcomes = list(dict.fromkeys([self, *others]))
        missing = [outcome.each for outcome in outcomes if not outcome.is_assessed]
        for own in (own for each in missing for own in each):
            own.solution = None
        if missing:
            job = Assessment(self.members, missing, self.time_limit, self.memory_limit)
            job.run(self._batches, budget, executor)
        for outcome in outcomes:
            if "solution" not in vars(outcome):
                outcome.solution = outcome._judged(budget)  # noqa: SLF001

    @property
    def is_assessed(self) -> bool:
        """Tell whether the cost of every member is known."""
        return all(own.solution for own in self.each)

    @property
    def solutions(self) -> list[Solution]:
        """Return the solution of each member."""
        self.assess(self.budget())
        return [own.solution for own in self.each if own.solution]

    def _judged(self, budget: Budget) -> Solution:
        solution = self.mean
        is_highest = self.members.is_cohort and self.members.goes_by_highest
        if not is_highest or solution.value.standard_error == math.inf:
            return solution
        with self.within(budget):
            member, cost, error = self.worst
        own = self.each[member].solution
        assert own is not None
        return replace(solution, value=own.value._replace(cost=cost, standard_error=error))

    @property
    def mean(self) -> Solution:
        """Return the weighted mean of the members' own solutions, which must be known."""
        solutions = [own.solution for own in self.each if own.solution]
        return _mean_solution(self.members, solutions) if len(solutions) > 1 else solutions[0]

    def require_settled(self) -> None:
        """Refuse to give the mean of runs that were still changing as a cost."""
        runs = self.solution.estimate
        if runs and self.value.standard_error == math.inf:
            raise LimitError(
                f"the simulated cells had not settled by time {runs.duration:.3g}, so their mean "
                "is not the cost",
                remedy=(
                    f"Raise {option('time_limit')}, use {option('method', 'exact')}, or read the "
                    "dish at a set time."
                ),
            )

    @on_demand(0.8)
    def rows(self) -> list[MemberRow]:
        """Compare each member with itself, untreated."""
        self.assess(self.budget(), [self.untreated])
        row = partial(_row, unit=self.problem.cost_unit)
        return list(map(row, self.solutions, self.untreated.solutions, self.members.shares))

    def member_table(self) -> list[dict[str, Any]]:
        """Return the `rows` by their columns. A dish that is counted has two more."""
        with self.one_call():
            table = [row._asdict() for row in self.rows]
            if self.problem.counts_cells:
                counts = [own.cells for own in self.readouts_of_each]
                total = self.members.mean(counts) or 1.0
                for row, count in zip(table, counts, strict=True):
                    row |= {"cells": count, "share": row["weight"] * count / total}
        return table

    @on_demand(0.5)
    def worst(self) -> Worst:
        """Return the member that costs most.

        The highest of many noisy figures is too high. So those who may be worst get more runs, and
        the one that is picked gets fresh ones.
        """
        if not self.is_assessed:
            self.assess(self.budget())
        values = [own.solution.value for own in self.each if own.solution]
        costs = np.array([float(value.cost) for value in values])
        margins = STANDARD_ERRORS * np.array([value.standard_error for value in values])
        order = np.argsort(-costs, kind="stable")
        suspects = order[(costs + margins >= (costs - margins).max())[order]]
        runs, budget = self.settings.effort.runs, self.budget()

        def fresh(members: Longs, count: int, stream: int) -> list[Value]:
            noisy = [member for member in members.tolist() if self.each[member].is_simulated]
            seed = seed_of(self.settings.seed, len(values) + stream, count)
            found = dict(zip(noisy, self._again(noisy, seed, count, budget), strict=True))
            return [found.get(member, values[member]) for member in members.tolist()]

        def costs_of(members: Longs, count: int) -> Floats:
            return np.array([float(value.cost) for value in fresh(members, count, 0)])

        member, value = int(order[0]), values[order[0]]
        if len(suspects) > 1 and value.cost < math.inf:
            first_runs = max(16, runs * min(len(suspects), 32) // len(suspects))
            member = costliest(suspects, costs_of, first_runs)
            [value] = fresh(np.array([member]), _RUNS_OF_THE_WORST * runs, 1)
        return Worst(member, value.cost, value.standard_error)

    def _again(self, some: list[int], seed: int, runs: int, budget: Budget) -> list[Value]:
        """Simulate some of the members anew, in half of the time that is left."""
        if not some:
            return []
        effort = self.settings.effort._replace(runs=runs)
        settings = self.settings._replace(
            seed=seed, method=SIMULATE, effort=effort, all_nodes=False
        )
        treatments = [self.each[member].treatment for member in some]
        outcome = Outcome(self.members.some(some), treatments, settings)
        outcome.assess(budget.share(1 / 2))
        return [solution.value for solution in outcome.solutions]

    def _of_each(self, read: Callable[[MemberOutcome, Budget], T]) -> list[T]:
        """Read each member's outcome, all within the limits of this call."""
        budget, found = self.budget(), dict[int, T]()
        for batch in self._batches:
            for member in batch:
                budget.check()
                own, part = self.each[member], share_of_one(budget, len(self.each) - len(found))
                was_kept = own.bytes > 0
                with self.members.errors_of(member):
                    found[member] = read(own, part)
                if len(self.each) > _MOST_MEMBERS_KEPT and not was_kept:
                    own.release(part)
            if own.alike and self.members.is_cohort:
                own.alike.forget()
        return [found[member] for member in range(len(found))]

    @on_demand(0.3)
    def readouts_of_each(self) -> list[Readings]:
        """Return each member's readouts when the dish is read."""
        if self.problem.grows and not self.is_assessed and self.settings.method == SIMULATE:
            self.assess(self.budget())  # so that the count is of the same cells as the cost
        return self._of_each(MemberOutcome.readouts)

    @on_demand(0.3)
    def readouts(self) -> Readings:
        """Return the readouts when the dish is read."""
        known = vars(self).get("solution")
        return (known and known.final) or self._pooled(self.readouts_of_each)

    @property
    def end_readouts(self) -> Readings | None:
        """Return the `readouts`, or None if there is no end or a limit is met."""
        objective = self.problem.objective
        with suppress(LimitError):
            if objective.horizon or not objective.is_total:
                return self.readouts
        return None

    @on_demand()
    def final(self) -> Readings:
        """Return the level of every node at the end, or for an average cost in the long run."""
        return self._pooled(self._of_each(MemberOutcome.final))

    def _pooled(self, each: Sequence[Readings]) -> Readings:
        if self.problem.is_growth_rate:
            return self._of_the_fastest(each)
        return pooled(self.members, each)

    def _of_the_fastest(self, each: Sequence[T]) -> T:
        """Pick the figures of the clone that the whole dish comes to consist of."""
        return each[self.worst.member if self.members.is_cohort else 0]

    @on_demand(0.5)
    def viability(self) -> Ratio:
        """Return the count at the end over that without treatment."""
        with self.untreated.within(self.budget()):
            return _ratio(self.readouts, self.untreated.readouts)

    @on_demand(0.5)
    def viability_of_each(self) -> list[Ratio]:
        """Return the viability of each member. From a set of starts, it is that of the worst."""
        with self.untreated.within(self.budget()):
            return list(map(_ratio, self.readouts_of_each, self.untreated.readouts_of_each))

    def falls_short_of(self, least: Fraction | None, budget: Budget) -> bool:
        """Tell whether the viability of some member is clearly below the `least`."""
        self.assess(budget, [self.untreated])
        with self.within(budget):
            each = self.viability_of_each
        return any(ratio + 2 * error < float(least or 0) - 1e-9 for ratio, error in each)

    @on_demand(0.5)
    def growth_curves(self) -> list[Readings]:
        """Return the course of each member, at the default times."""
        return self.course_of_each(self.times(), all_nodes=False)

    def times(self, duration: float | None = None) -> list[float]:
        """Return enough times for a plot."""
        with self.one_call():
            return self.each[0].times(self.budget(), duration)

    def course(self, times: Sequence[float] | None = None, all_nodes: bool = True) -> Readings:
        """Return the means at some times, or by default at enough for a plot."""
        with self.one_call():
            rising = self.times() if times is None else sorted(set(times))
            return pooled(self.members, self.course_of_each(rising, all_nodes))

    def course_of_each(self, times: Sequence[float], all_nodes: bool) -> list[Readings]:
        """Return the means of each member at some rising times."""
        with self.one_call():
            return self._of_each(lambda own, part: own.course(times, part, all_nodes))

    @on_demand()
    def activity(self) -> Phenotype:
        """Return the long run of every node and input."""
        return self._long_run(self._of_each(MemberOutcome.activity))

    @on_demand()
    def phenotype(self) -> Phenotype:
        """Return the long run of the nodes that the cost depends on."""
        return self._long_run(self._of_each(MemberOutcome.phenotype))

    def _long_run(self, each: Sequence[Phenotype]) -> Phenotype:
        if self.problem.grows and self.members.is_cohort and self.problem.objective.horizon:
            raise ProblemError(
                "which member is left in the long run is not worked out under a horizon. See "
                "final, or leave the horizon out."
            )
        return (
            self._of_the_fastest(each)
            if self.problem.grows
            else _mean_phenotype(self.members, each)
        )


def _ratio(treated: Readings, untreated: Readings) -> Ratio:
    if treated is untreated or treated.cells == untreated.cells:
        return Ratio(1.0, 0.0)
    if not untreated.cells:
        return Ratio(math.inf, 0.0)
    ratio = treated.cells / untreated.cells
    error = math.hypot(treated.cells_error, ratio * untreated.cells_error) / untreated.cells
    return Ratio(to_digits(ratio, 10), error)


def _mean_solution(members: Members, solutions: Sequence[Solution]) -> Solution:
    values = [own.value for own in solutions]
    cost = members.mean(value.cost for value in values)
    lower = members.mean(value.lower for value in values)
    upper = members.mean(value.upper for value in values)
    if any(value.lower == math.inf for value in values):
        lower = math.inf
    methods = {own.method for own in solutions}
    method = next((own for own in (SIMULATE, INTEGRATE) if own in methods), EXACT)
    errors = [value.standard_error for value in values]
    # Errors of sampling are independent, and bounds on rounding are not.
    error = members.error_of_mean(errors) if method == SIMULATE else members.mean(errors)
    violation = min(1.0, members.mean(own.violation for own in solutions))
    successes = [own.success for own in solutions]
    runs, estimate = [own.estimate for own in solutions if own.estimate], None
    if runs:
        is_settled = all(own.is_settled for own in runs)
        duration, count = max(own.duration for own in runs), sum(own.runs for own in runs)
        estimate = Estimate(float(cost), error, violation, is_settled, duration, runs=count)
    names = dict.fromkeys(name for own in solutions for name in own.error_bounds)
    return Solution(
        method,
        Value(cost, min(lower, cost), max(upper, cost), {}, error, values[0].unit),
        estimate=estimate,
        violation=violation,
        success=None if None in successes else min(1.0, members.mean(successes)),
        error_bounds={
            name: members.mean(own.error_bounds.get(name, 0.0) for own in solutions)
            for name in names
        },
    )


def _means(members: Members, figures: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the weighted mean of each figure that all members have."""
    shared = (name for name in figures[0] if all(name in own for own in figures))
    return {name: members.mean(own[name] for own in figures) for name in shared}


def _errors(members: Members, errors: Sequence[Mapping[str, float]]) -> dict[str, float]:
    names = dict.fromkeys(name for own in errors for name in own)
    return {name: members.error_of_mean(own.get(name, 0.0) for own in errors) for name in names}


def pooled(members: Members, each: Sequence[Readings]) -> Readings:
    """Return the readings of all members' cells together."""
    found = each[0]._replace(
        runs=sum(own.runs for own in each), costs=members.mean(own.costs for own in each)
    )
    if found.cells is None or len(each) == 1:
        return found._replace(
            levels=_means(members, [own.levels for own in each]),
            errors=_errors(members, [own.errors for own in each]),
            readouts=_means(members, [own.readouts for own in each]),
        )
    # Each clone counts by its living cells, so its figures are first scaled by its growth.
    cells = members.mean(own.cells for own in each)
    growths = [own.cells / np.where(cells > 0, cells, 1)[()] for own in each]

    def scaled(
        figures: Iterable[Mapping[str, Any]], factors: Iterable[Any]
    ) -> list[dict[str, Any]]:
        pairs = zip(figures, factors, strict=True)
        return [{name: figure * factor for name, figure in own.items()} for own, factor in pairs]

    return found._replace(
        levels=_means(members, scaled((own.levels for own in each), growths)),
        errors=_errors(members, scaled((own.errors for own in each), map(np.max, growths))),
        readouts=_means(members, scaled((own.readouts for own in each), growths)),
        cells=cells,
        cells_error=members.error_of_mean(own.cells_error for own in each),
    )


def _mean_phenotype(members: Members, each: Sequence[Phenotype]) -> Phenotype:
    chances = defaultdict[tuple[float, tuple[tuple[str, float], ...]], float](float)
    for share, own in zip(members.shares.tolist(), each, strict=True):
        for fate in own.fates:
            chances[fate.average_cost, tuple(fate.activity.items())] += share * fate.probability
    fates = [Fate(chance, cost, dict(levels)) for (cost, levels), chance in chances.items()]
    return Phenotype(
        activity=_means(members, [own.activity for own in each]),
        time_on=_means(members, [own.time_on for own in each]),
        fates=tuple(sorted(fates, key=lambda fate: -fate.probability)),
        errors=_errors(members, [own.errors for own in each]),
        is_settled=all(own.is_settled for own in each),
        error_bound=max(own.error_bound for own in each),
    )


def _row(treated: Solution, untreated: Solution, weight: float, unit: float) -> MemberRow:
    value, before = treated.value, untreated.value
    gain = difference(before.cost, value.cost, unit)
    error = 0.0 if treated is untreated else math.hypot(value.standard_error, before.standard_error)
    sizes = [size for size in (abs(float(value.cost)), abs(float(before.cost))) if size < math.inf]
    effect = UNCLEAR if error else UNCHANGED
    if abs(float(gain)) > max(STANDARD_ERRORS * error, OPTIMALITY_GAP * max([unit, *sizes])):
        effect = GAINS if gain > 0 else HARMED
    return MemberRow(
        cost=value.cost,
        standard_error=value.standard_error,
        untreated=before.cost,
        gain=gain,
        gain_error=error,
        effect=effect,
        violation=treated.violation,
        exact=value.lower == math.inf or value.is_optimal,
        weight=float(weight),
    )
