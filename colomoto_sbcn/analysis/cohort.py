"""Sum up what a treatment does to a cohort: the mean, each member's gain, and the worst member."""

import math
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..engine.arrays import Floats, Longs
from ..engine.budget import Budget
from ..errors import LimitError
from ..evaluation.halving import halving
from ..explicit.solution import (
    BOUNDS,
    OPTIMALITY_GAP,
    SIMULATE,
    Cost,
    Estimate,
    Final,
    Phenotype,
    Solution,
    TimeCourse,
    Value,
    rounded,
)
from ..model.cohort import Members
from ..model.schedule import NOTHING, Timetable
from ..policy.policy import constant_policy, no_action
from ..policy.timeline import Treatment
from .course import usual_times
from .members import Assessment, seed_of, usual_runs
from .on_demand import on_demand
from .result import Result, assess

GAINS, HARMED, UNCHANGED, UNCLEAR = "gains", "harmed", "unchanged", "unclear"
STANDARD_ERRORS = 3
"""How far from 0 a simulated gain must be to count. Among hundreds, 2 would make false alarms."""

UNTREATED = "untreated"
_RUNS_OF_THE_WORST = 4
"""As a multiple of each member's runs."""

T = TypeVar("T", float, Floats)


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


class Worst(NamedTuple):
    """Names the member with the highest cost, and gives a figure for it that is not biased."""

    member: int
    cost: Cost
    standard_error: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CohortResult(Result):
    """Holds one treatment of a cohort. Its `problem` is the first member's, for what all share.

    Levels and readouts are weighted means, of the nodes that all members have.
    """

    members: Members
    method: str
    """By which the members are evaluated."""
    treatments: Sequence[Treatment] | None = None
    """That of each member, unless all get the solution's schedule."""
    assessed: dict[Hashable, list[Solution]] = field(default_factory=dict)
    """The members' solutions by treatment. A plan's baselines share them."""
    worst_known: dict[Hashable, Worst] = field(default_factory=dict)

    @property
    def all_members(self) -> Members:
        return self.members

    @property
    def key(self) -> Hashable:
        """Return the key of this treatment in `assessed`."""
        treatment = self._treatment_of(0)
        if isinstance(treatment, Timetable):
            is_nothing = all(dosing == NOTHING for _, dosing in treatment.phases)
            return UNTREATED if is_nothing else treatment
        return "treated" if treatment.uses_inputs or self.problem.picks_mode else UNTREATED

    @property
    def treatment(self) -> Treatment:
        return self._treatment_of(0)

    def without_treatment(self) -> Result:
        return Result.without_treatment(replace(self, treatments=None))

    def _treatment_of(self, member: int) -> Treatment:
        treatment = self.treatments[member] if self.treatments else self.solution.schedule
        assert treatment is not None
        return treatment

    @property
    def runs_each(self) -> int:
        """Return how many runs each member gets, if it is simulated."""
        return self.wanted_runs or usual_runs(self.members)

    def _assessment(self, *treatments: Mapping[int, Treatment]) -> Assessment:
        limits = self.time_limit, self.memory_limit
        return Assessment(self.members, treatments, self.seed, self.method, self.runs_each, *limits)

    def assess(self, keys: Sequence[Hashable], budget: Budget, executor: Any = None) -> None:
        """Evaluate the members under this treatment or none, as far as that is still to do."""
        missing = [key for key in dict.fromkeys(keys) if key not in self.assessed]
        treatments = (
            {
                member: constant_policy(problem.network, no_action(problem.network))
                if key == UNTREATED
                else self._treatment_of(member)
                for member, problem in enumerate(self.members.problems)
            }
            for key in missing
        )
        found = self._assessment(*treatments).run(budget, executor) if missing else []
        for key, solutions in zip(missing, found, strict=True):
            self.assessed[key] = [solutions[member] for member in range(len(self.members))]

    @on_demand(0.4)
    def solutions(self) -> list[Solution]:
        """Return the solution of each member."""
        self.assess([self.key], self.budget())
        return self.assessed[self.key]

    @property
    def mean(self) -> Value:
        """Return the weighted mean of the members' own costs."""
        return _mean_solution(self.solutions, self.members.weights).value

    @on_demand(0.8)
    def rows(self) -> list[MemberRow]:
        """Compare each member with itself, untreated."""
        self.assess([self.key, UNTREATED], self.budget())
        both = self.assessed[self.key], self.assessed[UNTREATED]
        return list(map(_row, *both, self.members.weights))

    @on_demand(0.5)
    def worst(self) -> Worst:
        """Return the member that costs most.

        The highest of many noisy figures is too high. So those who may be worst get more runs, and
        the one that is picked gets fresh ones.
        """
        if self.key not in self.worst_known:
            self.worst_known[self.key] = self._worst([own.value for own in self.solutions])
        return self.worst_known[self.key]

    def _worst(self, values: Sequence[Value]) -> Worst:
        costs = np.array([float(value.cost) for value in values])
        margins = STANDARD_ERRORS * np.array([value.standard_error for value in values])
        suspects, budget = np.flatnonzero(costs + margins >= (costs - margins).max()), self.budget()

        def fresh(members: Longs, runs: int, stream: int) -> list[Value]:
            noisy = [m for m in members.tolist() if values[m].lower == -math.inf]
            job = replace(
                self._assessment({member: self._treatment_of(member) for member in noisy}),
                seed=seed_of(self.seed, len(values) + stream, runs),
                method=SIMULATE,
                runs=runs,
            )
            [found] = job.run(budget.portion(budget.remaining / 2))
            return [found[m].value if m in found else values[m] for m in members.tolist()]

        def means_of(members: Longs, runs: int) -> Floats:
            return np.array([float(value.cost) for value in fresh(members, runs, 0)])

        leader = int(np.argmax(costs))
        if len(suspects) > 1 and costs[leader] < math.inf:
            runs = max(16, self.runs_each * min(len(suspects), 32) // len(suspects))
            with suppress(LimitError):
                for leader in halving(suspects, means_of, runs):  # noqa: B007
                    pass
            [value] = fresh(np.array([leader]), _RUNS_OF_THE_WORST * self.runs_each, 1)
        else:
            value = values[leader]
        return Worst(leader, value.cost, value.standard_error)

    def _member_results(self) -> list[Result]:
        limits, results = (self.time_limit, self.memory_limit, self.runs_each), []
        for member, solution in enumerate(self.solutions):
            treatment = self._treatment_of(member)
            given: Any = {"schedule" if isinstance(treatment, Timetable) else "rules": treatment}
            problem, seed = self.members.problems[member], seed_of(self.seed, member)
            results.append(Result(problem, replace(solution, **given), seed, *limits))
        return results

    def _of_each(self, name: str) -> list[Any]:
        """Return a property of each member's result, all within the limits of this call."""
        budget, found = self.budget(), []
        for member, result in enumerate(results := self._member_results()):
            budget.check()
            share = budget.portion(2 * budget.remaining / (len(results) - member))
            with self.members.errors_of(member), result.within(share):
                found.append(getattr(result, name))
        return found

    @on_demand(0.3)
    def outcome(self) -> Final:
        runs = self.solution.estimate
        known = self.solution.final or (runs and runs.final)
        return known or self._mean_final(self._of_each("outcome"))

    @on_demand()
    def final(self) -> Final:
        return self._mean_final(self._of_each("final"))

    def _mean_final(self, finals: Sequence[Final]) -> Final:
        levels, errors, readouts, runs = zip(*finals, strict=True)
        return Final(self._mean(levels), self._errors(errors), self._mean(readouts), sum(runs))

    @on_demand()
    def activity(self) -> Phenotype:
        each: list[Phenotype] = self._of_each("activity")
        return Phenotype(
            self._mean([own.activity for own in each]),
            self._mean([own.time_on for own in each]),
            (),
            self._errors([own.errors for own in each]),
            all(own.is_settled for own in each),
            max(own.error_bound for own in each),
        )

    def course(
        self, times: Any = None, duration: float | None = None, all_nodes: bool = True
    ) -> TimeCourse:
        with self.one_call():
            results, budget, courses = self._member_results(), self.budget(), list[TimeCourse]()
            if times is None:
                times = usual_times(results[0].following, budget, duration)
            for member, result in enumerate(results):
                budget.check()
                share = budget.portion(2 * budget.remaining / (len(results) - member))
                with self.members.errors_of(member), result.within(share):
                    courses.append(result.course(times, all_nodes=all_nodes))
        return TimeCourse(
            courses[0].times,
            self._mean([{"": own.costs} for own in courses])[""],
            self._mean([own.levels for own in courses]),
            sum(own.runs for own in courses),
            self._mean([own.readouts for own in courses]),
            self._errors([own.errors for own in courses]),
        )

    def _mean(self, figures: Sequence[Mapping[str, T]]) -> dict[str, T]:
        """Return the weighted mean of each figure that all members have."""
        pairs = list(zip(map(float, self.members.weights), figures, strict=True))
        shared = (name for name in figures[0] if all(name in own for own in figures))
        return {name: sum(weight * own[name] for weight, own in pairs) for name in shared}  # type: ignore[misc]

    def _errors(self, errors: Sequence[Mapping[str, float]]) -> dict[str, float]:
        """Return the standard errors of such means. The members' runs are independent."""
        pairs = list(zip(map(float, self.members.weights), errors, strict=True))
        return {
            name: math.hypot(*(weight * own.get(name, 0.0) for weight, own in pairs))
            for name in dict.fromkeys(name for own in errors for name in own)
        }


def assess_members(
    members: Members,
    treatments: Sequence[Treatment],
    seed: int,
    budget: Budget,
    method: str = "auto",
    runs: int | None = None,
    executor: Any = None,
    with_untreated: bool = True,
) -> Result:
    """Evaluate a problem, or each member of a cohort under its treatment and under none."""
    if not members.is_cohort:
        return assess(members.first, treatments[0], seed, budget, method, runs)
    schedule = treatments[0] if isinstance(treatments[0], Timetable) else None
    result = CohortResult(
        members.first,
        Solution(BOUNDS, Value(math.nan, -math.inf, math.inf, {})),
        seed,
        budget.seconds,
        budget.memory,
        runs,
        members=members,
        method=method,
        treatments=treatments,
    )
    result.assess([result.key, *[UNTREATED] * with_untreated], budget, executor)
    mean = _mean_solution(result.assessed[result.key], members.weights)
    return replace(result, solution=replace(mean, schedule=schedule))


def _mean_solution(solutions: Sequence[Solution], weights: Sequence[Fraction]) -> Solution:
    def mean(figures: Any) -> Any:
        terms = [weight * figure for weight, figure in zip(weights, figures, strict=True)]
        return sum(terms) if all(isinstance(t, Fraction) for t in terms) else math.fsum(terms)

    values = [own.value for own in solutions]
    cost, upper = mean(value.cost for value in values), mean(value.upper for value in values)
    is_infinite = any(value.lower == math.inf for value in values)
    lower = math.inf if is_infinite else mean(value.lower for value in values)
    errors = [float(w) * value.standard_error for w, value in zip(weights, values, strict=True)]
    # Errors of sampling are independent, and bounds on rounding are not.
    error = math.hypot(*errors) if lower == -math.inf else math.fsum(errors)
    violation = min(1.0, float(mean(own.violation for own in solutions)))
    has_success = all(own.success is not None for own in solutions)
    estimate, simulated = None, [own.estimate for own in solutions if own.estimate]
    if simulated:
        is_settled = all(e.is_settled for e in simulated)
        duration = max(e.duration for e in simulated)
        count = sum(own.runs for own in simulated)
        estimate = Estimate(float(cost), error, violation, is_settled, duration, runs=count)
    return Solution(
        BOUNDS,
        Value(cost, min(lower, cost), max(upper, cost), {}, error),
        estimate=estimate,
        violation=violation,
        success=min(1.0, float(mean(own.success for own in solutions))) if has_success else None,
        error_bounds={
            name: float(mean(own.error_bounds.get(name, 0.0) for own in solutions))
            for name in dict.fromkeys(name for own in solutions for name in own.error_bounds)
        },
    )


def _row(treated: Solution, untreated: Solution, weight: Fraction) -> MemberRow:
    value, before = treated.value, untreated.value
    gain = rounded(before.cost - value.cost) if before.cost != value.cost else rounded(0.0)
    error = 0.0 if treated is untreated else math.hypot(value.standard_error, before.standard_error)
    sizes = [size for size in (abs(float(value.cost)), abs(float(before.cost))) if size < math.inf]
    effect = UNCLEAR if error else UNCHANGED
    if abs(float(gain)) > max(STANDARD_ERRORS * error, OPTIMALITY_GAP * max([1.0, *sizes])):
        effect = GAINS if gain > 0 else HARMED
    return MemberRow(
        value.cost,
        value.standard_error,
        before.cost,
        gain,
        error,
        effect,
        treated.violation,
        value.lower == math.inf or value.is_optimal,
        float(weight),
    )
